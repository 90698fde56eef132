"""As much of a client as the measurements need."""

import json
import re
import urllib.error
import urllib.request
from typing import Any

Json = dict[str, Any]


class Client:
    def __init__(self, url: str) -> None:
        self.url = url
        self.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def read(self, path: str, data: bytes | None = None) -> str:
        request = urllib.request.Request(
            self.url + path, data, {"Content-Type": "application/json"}
        )
        try:
            with self.opener.open(request) as response:
                return str(response.read().decode())
        except urllib.error.HTTPError as error:
            raise SystemExit(f"{path}: {error.read().decode()}") from error
        except urllib.error.URLError as error:
            raise SystemExit(f"{self.url}: {error.reason}; is `gyre serve` running?") from error

    def post(self, path: str, body: Json) -> Json:
        reply: Json = json.loads(self.read(path, json.dumps(body).encode()))
        return reply

    def counter(self, name: str, model: str) -> float:
        [value] = re.findall(rf'^{name}{{.*"{model}".*}} (\S+)$', self.read("/metrics"), re.M)
        return float(value)
