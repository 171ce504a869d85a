// Uses Keyward from a cross-origin page, and posts the results to the server that served the page.
const { grant, proxy } = Object.fromEntries(new URLSearchParams(location.search));
const seen = {};

try {
  const json = { "Content-Type": "application/json" };
  const claim = await fetch(grant, { method: "POST", headers: json, body: "{}" });
  const token = (await claim.json()).access_token;
  const headers = { Authorization: `Bearer ${token}` };

  const call = await fetch(`${proxy}/bin/response-headers?X-Total=3`, { headers });
  seen.call = call.headers.get("X-Total");

  const body = new FormData();
  body.append("file", new Blob(["x".repeat(200000)]), "résumé.txt");
  const upload = await fetch(`${proxy}/bin/put`, { method: "PUT", headers, body });
  seen.upload = (await upload.json()).files.file.length;

  const refused = await fetch(`${proxy}/bin/get`, { headers: { "auth-token": "wrong" } });
  seen.refusal = [refused.status, (await refused.json()).code, refused.headers.get("Proxy-Status")];

  // This would open a password dialog, and hang, if the upstream's challenge got through.
  seen.upstream401 = (await fetch(`${proxy}/bin/basic-auth/a/b`, { headers })).status;

  const events = new EventSource(`${proxy}/events?token=${token}`);
  seen.event = await new Promise((resolve, reject) => {
    events.onmessage = (event) => resolve(event.data);
    events.onerror = () => reject(new Error("the event stream failed"));
  });
  events.close();

  seen.foreign = await fetch(`${proxy}/closed/get`, { headers }).then(
    () => "readable",
    () => "blocked",
  );
} catch (error) {
  seen.error = String(error);
}
await fetch("/result", { method: "POST", body: JSON.stringify(seen) });
