// Fetches a URL with Node's http2 module, and prints how its stream ended.
import http2 from "node:http2";
import process from "node:process";

const [url, token] = [new URL(process.argv[2]), process.argv[3]];
const session = http2.connect(url.origin);
const stream = session.request({ ":path": url.pathname, "auth-token": token });
let [body, failed] = ["", false];
stream.on("data", (chunk) => (body += chunk));
stream.on("error", () => (failed = true));
stream.on("close", () => {
  console.log(JSON.stringify({ body, failed, code: stream.rstCode }));
  session.destroy();
});
