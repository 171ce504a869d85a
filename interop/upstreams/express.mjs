// An Express API in which each handler returns its name in `X-Handler`. With the argument `parse`,
// the API decodes the request target and parses it as a URL before routing.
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
