// Acts as an operator and a client in Chromium. axe-core checks the accessibility of each page that
// they visit.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import process from "node:process";
import axe from "axe-core";
import { launch, logIn } from "./browser.mjs";

const [admin, adminToken, otherOrigin] = process.argv.slice(2);
const NAME = `<img src=x onerror=alert(1)>"'</title>&amp;`;
const browser = await launch();
const complaints = [];

async function open(options) {
  const page = await (await browser.newContext(options)).newPage();
  page.setDefaultTimeout(20000);
  page.on("dialog", () => complaints.push("a script from a name has run"));
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("console", (line) => line.text().includes("Content Security") && complaints.push(line.text()));
  page.on("request", (request) => request.url().includes("kw_") && complaints.push("a token in a URL"));
  return page;
}

async function check(page) {
  await page.waitForLoadState();
  await page.evaluate(axe.source);
  for (const [colorScheme, width] of [["dark", 360], ["light", 1280]]) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 800 });
    const { violations } = await page.evaluate("axe.run({ preload: false })");
    const found = violations.map(({ id, nodes }) => `${id}: ${nodes[0].html}`);
    assert.deepEqual(found, [], page.url());
    assert.ok((await page.evaluate("document.documentElement.scrollWidth")) <= width, `${page.url()} is too wide`);
  }
}

async function press(page, name, role = "button") {
  await Promise.all([page.waitForEvent("load"), page.getByRole(role, { name, exact: true }).first().click()]);
  await check(page);
}

async function eventually(page, selector, text) {
  for (let tries = 0; (await page.locator(selector).first().textContent()) !== text; tries++) {
    assert.ok(tries < 60, `${selector} never said ${text}`);
    await page.waitForTimeout(250);
    await page.reload();
  }
}

const paste = (program, input) => spawnSync(program, { input }).stdout.toString();

const operator = await open();
await operator.goto(admin);
await check(operator);
await logIn(operator, admin, adminToken);
for (const section of ["Overview", "Usage", "Audit", "Routes", "Grants"]) await press(operator, section, "link");
await press(operator, "New grant", "link");
await operator.getByLabel("Client", { exact: true }).fill(NAME);
await operator.getByLabel("Allowed requests").fill("GET /anything/**");
await operator.getByLabel("Quota").fill("many");
await press(operator, "Create grant");
assert.match(await operator.getByRole("alert").textContent(), /count and a period/);
await operator.getByLabel("Quota").fill("100/day");
await press(operator, "Create grant");
const url = await operator.locator("#secret").textContent();
await operator.reload();
assert.equal(await operator.locator("h1").textContent(), NAME);
assert.ok(!(await operator.content()).includes("kwg_"));
const grantPage = operator.url();

const client = await open({ permissions: ["clipboard-read", "clipboard-write"] });
await client.goto(url);
await check(client);
await press(client, "Get my token");
await client.getByLabel("Copy the token").click();
const token = await client.evaluate("navigator.clipboard.readText()");
assert.match(token, /^kw_\w{43}$/);
const curl = await client.locator("#curl").textContent();
for (const [program, id] of [["sh", "#curl"], ["python3", "#python"], ["node", "#javascript"]]) {
  assert.match(paste(program, await client.locator(id).textContent()), /"method":\s*"GET"/, program);
}
await eventually(operator, ".calls .total", "3");
assert.ok((await operator.locator(".calls .bar").count()) > 0);
await press(client, "see your usage", "link");
await client.getByLabel("Your token").fill(token);
await press(client, "Show my usage");
assert.equal(await client.locator("#calls").textContent(), "3");

await press(operator, "Edit", "link");
await operator.getByLabel("Quota").fill("3/day");
await press(operator, "Save changes");
assert.match(paste("sh", curl), /quota_exceeded/);
await press(operator, "Pause");
assert.match(paste("sh", curl), /grant_paused/);
await press(operator, "Resume");
await press(operator, "Issue a token");
await press(operator, "Go to the grant", "link");
await press(operator, "Rotate URL", "link");
await press(operator, "Replace the URL");

await press(operator, "Overview", "link");
assert.ok((await operator.locator("#attention").textContent()).includes(`${NAME} has used all of its quota`));
await press(operator, "Routes", "link");
await operator.getByLabel("Path or URL").fill("/bin/elsewhere");
await operator.getByLabel("With a token of").fill(NAME);
await press(operator, "Explain");
assert.match(await operator.locator("#explanation").textContent(), /403 out_of_scope/);
for (const section of ["Usage", "Audit"]) {
  await press(operator, section, "link");
  assert.ok((await operator.locator("table").textContent()).includes(NAME));
  const [download] = await Promise.all([operator.waitForEvent("download"), operator.getByText("Download CSV").click()]);
  assert.ok(readFileSync(await download.path(), "utf8").includes(NAME.replace('"', '""')));
}

// A different port counts as the same site, so the browser sends the cookie with this form.
await operator.goto(otherOrigin);
await operator.setContent(`<form method=post action="${grantPage}/revoke"><button>Win</button></form>
  <iframe src="${grantPage}"></iframe>`);
assert.equal(await operator.frameLocator("iframe").getByText("Live tokens").count(), 0);
await press(operator, "Win");
assert.match(await operator.locator("main").textContent(), /did not come from this session/);
assert.match(paste("sh", curl), /quota_exceeded/);

await operator.goto(grantPage);
await press(operator, "Revoke", "link");
await press(operator, "Revoke the grant");
assert.match(paste("sh", curl), /invalid_token/);
await client.goto(url);
await press(client, "Get my token");
assert.match(await client.locator("h1").textContent(), /has been revoked/);

await press(operator, "Log out");
for (const path of ["/", "/grants", "/grants/new", "/routes", "/usage", "/audit.csv", new URL(grantPage).pathname]) {
  await operator.goto(admin + path);
  assert.equal(await operator.locator("h1").textContent(), "Log in to the console");
}
assert.equal(complaints.length, 1, complaints.join("\n"));
assert.match(complaints[0], /frame-ancestors/);
await browser.close();
