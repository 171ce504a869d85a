// Calls Keyward with Node's openai and oauth4webapi packages. The arguments are the proxy's URL, a
// key, a grant's id and the grant's secret.
import { argv } from "node:process";
import * as oauth from "oauth4webapi";
import OpenAI from "openai";

const [proxy, apiKey, id, secret] = argv.slice(2);
const openai = new OpenAI({ baseURL: `${proxy}/openai/v1`, apiKey });
let text = "";
for await (const chunk of await openai.chat.completions.create({ model: "m", messages: [], stream: true })) {
  text += chunk.choices[0].delta.content;
}
const refusal = await openai.files.list().catch((error) => error.message);

const options = { [oauth.allowInsecureRequests]: true };
const issuer = new URL(proxy);
const server = await oauth.processDiscoveryResponse(issuer, await oauth.discoveryRequest(issuer, options));
const client = { client_id: id };
const login = [server, client, oauth.ClientSecretBasic(secret)];
const granted = await oauth.clientCredentialsGrantRequest(...login, {}, options);
const token = (await oauth.processClientCredentialsResponse(server, client, granted)).access_token;
const isActive = async () => {
  const response = await oauth.introspectionRequest(...login, token, options);
  return (await oauth.processIntrospectionResponse(server, client, response)).active;
};
const active = [await isActive()];
await oauth.processRevocationResponse(await oauth.revocationRequest(...login, token, options));
active.push(await isActive());
console.log(JSON.stringify({ text, refusal, active }));
