// An OpenID provider that rotates a refresh token at each use. Reusing a refresh token revokes all
// tokens. The provider writes the first refresh token to a file, as if a user had signed in. The
// arguments are the port and the file.
import { writeFileSync } from "node:fs";
import process from "node:process";
import Provider from "oidc-provider";

const [port, file] = process.argv.slice(2);
const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [
    {
      client_id: "keyward",
      client_secret: "a secret: with/punctuation",
      grant_types: ["authorization_code", "refresh_token", "client_credentials"],
      redirect_uris: ["https://app.test/back"],
      scope: "openid offline_access",
    },
  ],
  features: { clientCredentials: { enabled: true } },
  rotateRefreshToken: true,
  ttl: { AccessToken: 3 },
});

const who = { accountId: "operator", clientId: "keyward" };
const scope = "openid offline_access";
const grant = new provider.Grant(who);
grant.addOIDCScope(scope);
const client = await provider.Client.find(who.clientId);
const first = { accountId: who.accountId, client, grantId: await grant.save(), scope };
writeFileSync(file, await new provider.RefreshToken({ ...first, gty: "authorization_code" }).save());
provider.listen(Number(port), "127.0.0.1");
