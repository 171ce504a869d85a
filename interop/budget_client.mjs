// Calls a model through Keyward with a vendor's Node SDK, at its default settings. The arguments are
// the vendor, the base URL, a key and an action: parallel, stop or once.
import { argv } from "node:process";
import Anthropic from "@anthropic-ai/sdk";
import OpenAI from "openai";

const [vendor, baseURL, apiKey, action] = argv.slice(2);
const api =
  vendor === "openai" ? new OpenAI({ baseURL, apiKey }).chat.completions : new Anthropic({ baseURL, apiKey }).messages;
const messages = [{ role: "user", content: 'Read "https://example.com".' }];

async function call() {
  for await (const event of await api.create({ model: action, messages, max_tokens: 4000, stream: true })) {
    if (event && action === "stop") break;
  }
}

await Promise.all(Array.from({ length: action === "parallel" ? 10 : 1 }, call)).catch((error) =>
  console.log(error.message),
);
