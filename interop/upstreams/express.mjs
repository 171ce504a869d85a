// An Express API whose every handler says its name. With `parse`, it first reads its target as a URL.
import process from "node:process";
import express from "express";

const [port, mode] = process.argv.slice(2);
const app = express();
if (mode === "parse") {
  app.use((request, _, next) => {
    request.url = new URL(decodeURIComponent(request.url), "http://api").pathname;
    next();
  });
}
const paths = {
  in: "/v1/in",
  other: "/v1/other",
  admin: "/v1/admin",
  outside: "/outside",
  public: "/v1/u/:id/public",
  mail: "/v1/u/:id/mail",
};
for (const [name, path] of Object.entries(paths)) {
  app.use(path, (request, response) => response.set("X-Handler", `${request.method} ${name}`).end());
}
app.listen(Number(port), "127.0.0.1");
