// An API on Node's http2 module, with the default limits. Every stream stays open, except that a
// request for /tell ends its own stream and the /until-told streams.
import http2 from "node:http2";
import process from "node:process";

const waiting = [];
const server = http2.createServer();
server.on("stream", (stream, headers) => {
  stream.on("error", () => {});
  const path = headers[":path"];
  if (path === "/exit") process.exit();
  stream.respond({ ":status": 200 });
  if (path === "/until-told") waiting.push(stream);
  if (path === "/tell") [stream, ...waiting].forEach((one) => one.end("told"));
});
server.listen(Number(process.argv[2]), "127.0.0.1");
