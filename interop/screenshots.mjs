// Takes a screenshot of every page of `keyward demo`. A day of made-up usage fills the charts.
import { execFileSync, spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { createInterface } from "node:readline";
import { setTimeout } from "node:timers/promises";
import { launch, logIn } from "./browser.mjs";

const BINARY = "target/debug/keyward";
const HOUR = 3600000;
const demo = spawn(BINARY, ["demo"], { stdio: ["ignore", "pipe", "ignore"] });

function addHistory(config) {
  const store = (words, input) => execFileSync(BINARY, ["-c", config, "store", ...words], { input, stdio: "pipe" });
  const lines = store(["export"]).toString().trim().split("\n").slice(0, -1);
  const grants = lines.map((line) => JSON.parse(line).grant).filter((own) => own && own.terms.client !== "demo");
  for (const [rank, grant] of grants.entries()) {
    for (let ago = 1; ago < 24; ago++) {
      const calls = Math.round((70 + 45 * Math.sin(ago / 3.5 + rank / 2) + ((ago * 37) % 19)) / (1 + rank * 2));
      const units = calls * (2 + ((ago + rank) % 3));
      const errors = (ago * 7 + rank) % 5 === 0 ? 1 + (ago % 4) : 0;
      const tally = { calls, errors, units, refused: 0, estimated: 0, bytes_in: 0, bytes_out: calls * 90, spend: `${units / 500}` };
      const start = (Math.floor(Date.now() / HOUR) - ago) * HOUR;
      lines.push(JSON.stringify({ usage: { grain: "hour", start, grant: grant.id, route: "extapi", tally } }));
    }
  }
  const sha256 = createHash("sha256").update(lines.join("")).digest("hex");
  store(["import", "-", "--replace"], [...lines, JSON.stringify({ sha256 })].join("\n"));
  return grants[0].id;
}

try {
  let guide = "";
  for await (const line of createInterface(demo.stdout)) {
    guide += `${line}\n`;
    if (line.includes("Ctrl-C")) break;
  }
  const [, admin, token] = guide.match(/console, at (\S+)\/ with the admin token (\S+)/);
  const config = guide.match(/--config (\S+)/)[1];
  while (JSON.parse(execFileSync(BINARY, ["-c", config, "usage", "--json"])).length === 0) await setTimeout(100);
  const grant = addHistory(config);
  const browser = await launch();
  for (const [size, width, colorScheme] of [["wide", 1200, "light"], ["narrow", 390, "dark"]]) {
    const page = await browser.newPage({ viewport: { width, height: 640 }, colorScheme });
    const shoot = (name) => page.screenshot({ path: `target/screenshots/${name}-${size}.png`, fullPage: true });
    const submit = (name) => Promise.all([page.waitForEvent("load"), page.getByRole("button", { name }).click()]);
    await page.goto(admin);
    await shoot("login");
    await logIn(page, admin, token);
    await shoot("overview");
    const own = `grants/${grant}`;
    for (const path of ["grants", own, `${own}/edit`, `${own}/revoke`, "usage", "audit", "routes"]) {
      await page.goto(`${admin}/${path}`);
      await shoot(path.replace(own, "grant").replace("/", "-"));
    }
    await page.getByLabel("Path or URL").fill("/extapi/orders");
    await submit("Explain");
    await shoot("explain");
    await page.goto(`${admin}/grants/new`);
    await shoot("new");
    await page.getByLabel("Client", { exact: true }).fill("acme");
    await page.getByLabel("Allowed requests").fill("GET /orders/**");
    await page.getByLabel("Quota").fill("1000/day");
    await submit("Create grant");
    await shoot("created");
    await page.goto(await page.locator("#secret").textContent());
    await shoot("client");
    await submit("Get my token");
    await shoot("client-token");
  }
  await browser.close();
} finally {
  demo.kill();
}
