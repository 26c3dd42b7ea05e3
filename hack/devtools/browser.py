"""A user with a scripted browser, who never leaves this machine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from html.parser import HTMLParser

import httpx

_SAML_FIELDS = {"SAMLRequest", "SAMLResponse", "SAMLart"}


class Page(HTMLParser):
    """Its links, and its first form."""

    def __init__(self, reply: httpx.Response) -> None:
        super().__init__()
        self.url, self.status, self.text = reply.url, reply.status_code, reply.text
        self.action: str | None = None
        self.fields: dict[str, str] = {}
        self.links: list[str] = []
        self._is_in_form = False
        self.feed(self.text)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {name: value or "" for name, value in attrs}
        if tag == "form" and self.action is None:
            self.action, self._is_in_form = str(self.url.join(given.get("action", ""))), True
        elif tag == "input" and self._is_in_form and "name" in given and given.get("type") != "checkbox":
            self.fields[given["name"]] = given.get("value", "")
        elif tag == "a" and "href" in given:
            self.links.append(str(self.url.join(given["href"])))

    def handle_endtag(self, tag: str) -> None:
        self._is_in_form &= tag != "form"

    def link(self, part: str) -> str:
        return next(link for link in self.links if part in link)


@dataclass
class Browser:
    # The SPs' TLS certificates are throw-away ones.
    http: httpx.Client = field(default_factory=lambda: httpx.Client(verify=False, timeout=60, trust_env=False))
    # Told of each form with a SAML message, before it is sent on.
    on_message: Callable[[Page], None] = lambda _: None
    # The addresses of this machine that it may visit.
    hosts: tuple[str, ...] = ("127.0.0.1",)

    def visit(self, url: str, form: Mapping[str, str] | None = None) -> Page:
        """Follows redirects and SAML forms, to the page at which a user comes to rest or would leave its hosts."""
        for _ in range(25):
            if httpx.URL(url).host not in self.hosts:
                raise ValueError(f"led away to {url[:80]}")
            for cookie in self.http.cookies.jar:
                # A browser counts loopback as secure.
                cookie.secure = False
            reply = self.http.get(url) if form is None else self.http.post(url, data=form)
            page = Page(reply)
            if reply.has_redirect_location:
                url, form = str(reply.url.join(reply.headers["location"])), None
                continue
            if not (page.action and page.fields.keys() & _SAML_FIELDS):
                return page
            self.on_message(page)
            if httpx.URL(page.action).host not in self.hosts:
                return page
            url, form = page.action, page.fields
        raise ValueError(f"a redirect loop at {url[:80]}")

    def submit(self, page: Page, **fields: str) -> Page:
        return self.visit(page.action or "", page.fields | fields)

    def log_in(self, url: str, username: str, password: str) -> Page:
        page = self.visit(url)
        return self.submit(page, username=username, password=password) if "password" in page.fields else page
