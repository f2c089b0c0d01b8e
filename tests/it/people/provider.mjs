// An OpenID provider on loopback, made of the `oidc-provider` library.
// Usage: node provider.mjs FOLDER_WITH_NODE_MODULES REDIRECT_URL CLIENT_SECRET
//
// Its login page takes an account as JSON, so each test brings its own people:
//   claims    what the library knows of them. It gives all but `sub` at userinfo only.
//   id_token  claims to put into their ID token, which is then signed again. A null removes one.
//   userinfo  the same for userinfo, or a status to answer there.
//   tokens    the same for the fields of the token endpoint's answer.
//   error     a refusal to send back in place of a code.
import { generateKeyPairSync, sign } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { text } from "node:stream/consumers";

const [folder, redirectUrl, secret] = process.argv.slice(2);
const { Provider } = await import(createRequire(`${folder}/`).resolve("oidc-provider"));

// To a browser, another loopback address is another site than Keyward's.
const server = createServer().listen(0, "127.0.0.2");
await once(server, "listening");
const issuer = `http://127.0.0.2:${server.address().port}`;

const newKey = () => generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
const key = newKey();
const accounts = new Map();
const client = (id, method) => ({
  client_id: id,
  client_secret: method === "none" ? undefined : secret,
  token_endpoint_auth_method: method,
  redirect_uris: [redirectUrl],
});

const provider = new Provider(issuer, {
  clients: [client("keyward", "client_secret_basic"), client("posting", "client_secret_post"), client("public", "none")],
  jwks: { keys: [key.export({ format: "jwk" })] },
  cookies: { keys: ["for-tests-only"] },
  pkce: { required: () => true },
  features: { devInteractions: { enabled: false } },
  claims: { email: ["email", "email_verified"], profile: ["name", "workspace"], groups: ["groups"] },
  ttl: { IdToken: 300, AccessToken: 300, Grant: 600, Interaction: 600, Session: 600 },
  findAccount: (_, sub) => ({ accountId: sub, claims: () => accounts.get(sub).claims }),
});

function overlay(claims, changes) {
  return Object.fromEntries(Object.entries({ ...claims, ...changes }).filter(([, value]) => value !== null));
}

function reissue(token) {
  const [header, payload] = token.split(".");
  const claims = JSON.parse(Buffer.from(payload, "base64url"));
  const account = accounts.get(claims.sub);
  if (!account.id_token) return token;
  const changed = Buffer.from(JSON.stringify(overlay(claims, account.id_token))).toString("base64url");
  const signature = sign("sha256", Buffer.from(`${header}.${changed}`), account.unknown_key ? newKey() : key);
  return `${header}.${changed}.${signature.toString("base64url")}`;
}

provider.use(async (context, next) => {
  await next();
  if (context.oidc?.route === "token") {
    console.log(`token request with authorization: ${"authorization" in context.headers}`);
    if (context.body.id_token) {
      const { tokens } = accounts.get(context.oidc.entities.Account.accountId);
      context.body = overlay({ ...context.body, id_token: reissue(context.body.id_token) }, tokens);
    }
  }
  if (context.oidc?.route === "userinfo") {
    const { userinfo } = accounts.get(context.body.sub);
    if (typeof userinfo === "number") context.status = userinfo;
    else context.body = overlay(context.body, userinfo);
  }
});

async function logIn(request, response) {
  if (request.method === "GET") {
    response.setHeader("content-type", "text/html");
    response.end(`<!doctype html><link rel="icon" href="data:,"><h1>Provider</h1>
      <form method="post"><label for="account">Account</label><input id="account" name="account"></form>`);
    return;
  }
  const account = JSON.parse(new URLSearchParams(await text(request)).get("account"));
  if (account.error) {
    await provider.interactionFinished(request, response, { error: "access_denied", error_description: account.error });
    return;
  }
  const accountId = account.claims.sub;
  accounts.set(accountId, account);
  const { params } = await provider.interactionDetails(request, response);
  const grant = new provider.Grant({ accountId, clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  await provider.interactionFinished(request, response, { login: { accountId }, consent: { grantId: await grant.save() } });
}

const serve = provider.callback();
server.on("request", (request, response) => (request.url.startsWith("/interaction/") ? logIn : serve)(request, response));
console.log(`issuer=${issuer};`);
