// node-saml as an SP, with the options of docs/applications.md.
const fs = require("fs");
const http = require("http");
const { SAML } = require("@node-saml/node-saml");

const PORT = process.argv[2];
const base = `http://127.0.0.1:${PORT}`;
const saml = new SAML(require(`${process.cwd()}/recipe.js`)(base));
const certificate = fs.readFileSync("sp/tls.crt", "utf8");
let user = null; // One user at a time is enough for a test.

async function route(url, form) {
  if (url.pathname === "/metadata") return [200, saml.generateServiceProviderMetadata(certificate, certificate)];
  if (url.pathname === "/logout") return [302, await saml.getLogoutUrlAsync(user, "", {})];
  if (url.pathname === "/acs" || url.pathname === "/slo") {
    const { profile, loggedOut } = form.SAMLResponse ? await saml.validatePostResponseAsync(form)
      : form.SAMLRequest ? await saml.validatePostRequestAsync(form)
      : await saml.validateRedirectAsync(Object.fromEntries(url.searchParams), url.search.slice(1));
    user = loggedOut ? null : profile;
    if (!loggedOut) return [302, "/private"];
    return profile ? [302, await saml.getLogoutResponseUrlAsync(profile, form.RelayState ?? "", {}, true)] : [200, "logged out"];
  }
  return user ? [200, JSON.stringify(user)] : [302, await saml.getAuthorizeUrlAsync("", undefined, {})];
}

http.createServer(async (request, response) => {
  let body = "";
  for await (const chunk of request) body += chunk;
  const [status, text] = await route(new URL(request.url, base), Object.fromEntries(new URLSearchParams(body)))
    .catch((error) => [403, String(error)]);
  response.writeHead(status, status === 302 ? { Location: text } : {}).end(text);
}).listen(PORT, "127.0.0.1");
