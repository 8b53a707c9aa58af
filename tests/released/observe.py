"""What a user can see of boxfleet, through public interfaces only.

To record another checkout: PYTHONPATH=CHECKOUT python -P tests/released/observe.py FOLDER
"""

import contextlib
import http.client
import inspect
import io
import json
import os
import re
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock
from urllib.parse import urlsplit

import boxfleet

RELEASE = Path(__file__).with_name("0.1")
NOT_BUILT_BY_USERS = ("FleetView", "Result", "Stream")
SMALL = {"boxes": 12, "titles": 40, "storage": 5, "load": 0.95, "length": 10, "seed": 7}
SIMULATIONS = [
    *(
        f"placement={placement} admission={admission}"
        for placement in ("uniform", "proportional", "independent", "demand-driven", "lru")
        for admission in ("idlest", "heuristic", "exact")
    ),
    "placement=lru admission=hash-ring",
    "placement=independent admission=counter titles=10",
    "placement=proportional admission=exact sampler=bernoulli holding=exponential runs=2",
    "placement=demand-driven admission=heuristic max_moves=1 push_probability=0.3",
    "placement=hot-warm-cold admission=exact mode=p2p load=1.5",
    "placement=lru admission=idlest mode=p2p",
    "placement=proportional admission=exact segments=3",
    "placement=lru admission=heuristic segments=2",
    "placement=second_chance.py:SecondChance admission=exact",
    "placement=lru admission=two_choices.py:TwoChoices",
]


def command(*words):
    """What `boxfleet WORDS` prints."""
    with (
        mock.patch.object(sys, "argv", ["boxfleet", *map(str, words)]),
        mock.patch.dict(os.environ, COLUMNS="300"),
        contextlib.redirect_stdout(io.StringIO()) as output,
    ):
        try:
            runpy.run_module("boxfleet", run_name="__main__")
        except SystemExit as stop:
            assert not stop.code, words
    return re.sub(r"\x1b\[[\d;]*m", "", output.getvalue())


def numbers(result):
    found = result.to_dict()
    return {key: found[key] for key in found if key not in ("scenario", "notes", "title_loss")}


def simulate(settings):
    with contextlib.chdir(RELEASE):
        return numbers(boxfleet.simulate(**SMALL | dict(word.split("=") for word in settings.split())))


def _parameters(function):
    """Marks for how a call may pass each argument, by position or by name, and for those that it must."""
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        marks = {
            parameter.POSITIONAL_ONLY: [str(position)],
            parameter.POSITIONAL_OR_KEYWORD: [str(position), parameter.name, f"{position}:{parameter.name}"],
            parameter.KEYWORD_ONLY: [parameter.name],
        }.get(parameter.kind)
        yield from marks or [parameter.kind.name]
        if marks and parameter.default is parameter.empty:
            yield f"needs:{marks[0]}"


def python_names():
    found = {}
    for module in (boxfleet, boxfleet.theory):
        found[module.__name__] = list(module.__all__)
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing):
                found[f"{name}()"] = list(_parameters(thing))
            elif inspect.isclass(thing) and not issubclass(thing, Exception):
                fields = [field for base in thing.__mro__ for field in vars(base).get("__annotations__", ())]
                found[name] = [member for member in (*dir(thing), *fields) if member[0] != "_"]
                if name not in NOT_BUILT_BY_USERS:
                    found[f"{name}()"] = list(_parameters(thing))
                for member in found[name]:
                    if inspect.isfunction(method := getattr(thing, member, None)) or inspect.ismethod(method):
                        found[f"{name}.{member}()"] = list(_parameters(method))
    return found


def flags():
    return {
        name: re.findall(r"(?<![\w-])(?:--?[a-z][a-z-]*|BOXFLEET_[A-Z_]+)", command(name, "--help"))
        for name in re.findall(r"^  ([a-z]+) ", command("--help"), re.MULTILINE)
    }


def _keys(value, prefix=""):
    if isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            yield from _keys(item, f"{prefix}{key}.")
    elif isinstance(value, list):
        for item in value:
            yield from _keys(item, prefix)


def documents():
    small = ("--boxes", 4, "--titles", 8, "--length", 2)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("trace.csv").write_text("time,title\n1,a\n900,b\n2000,a\n")
        lines = (
            ("simulate", RELEASE / "scenario.toml", "--runs", 2),
            ("run", *small, "--duration", 0.5, "--placement", "lru"),
            ("plan", *small, "--placement", "uniform", "--offload", 0.5),
            ("trace", "trace.csv"),
            ("compare", *small, "--load", "0.5,1", "--workers", 1, "--out", "."),
        )
        found = {line[0]: list(_keys(json.loads(command(*line, "--json")))) for line in lines}
        for name in ("results.csv", "titles.csv"):
            found[name] = Path(name).read_text().splitlines()[0].split(",")
    return found


def _ask(url, method="GET", body=None, headers=None):
    place = urlsplit(url)
    with contextlib.closing(http.client.HTTPConnection(place.netloc, timeout=60)) as connection:
        connection.request(method, place.path, body and json.dumps(body), headers or {})
        response = connection.getresponse()
        return response.status, response.headers, response.read()


@contextlib.contextmanager
def _running(*words):
    """Gives the JSON line in which the command says where it listens."""
    line = [sys.executable, "-P", "-m", "boxfleet", *words, "--port", "0"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        try:
            yield next(json.loads(text) for text in process.stdout if re.search(b"admin_token|watch", text))
        finally:
            process.terminate()


def _openapi(document):
    for path, methods in document["paths"].items():
        for method, entry in methods.items():
            names = [parameter["name"] for parameter in entry.get("parameters", ())]
            yield f"openapi {method} {path}", [entry["operationId"], *names]
    for name, schema in document["components"]["schemas"].items():
        yield f"openapi {name}", list(schema.get("properties", ()))


def routes():
    with (
        _running("up", "--json", "--boxes", "2", "--titles", "2", "--log-level", "error") as fleet,
        _running("gateway", "--tracker", fleet["tracker"]) as gateway,
    ):
        tracker, found = fleet["tracker"], {"up": list(_keys(fleet))}
        api, admin = f"{tracker}/api/v1", {"Authorization": f"Bearer {fleet['admin_token']}"}

        def call(name, body=None):
            status, _, answer = _ask(f"{api}/{name}", "POST" if body else "GET", body, admin)
            assert status == 200, (name, answer)
            found[f"api {name}"] = list(_keys(json.loads(answer)))
            return json.loads(answer)

        call("preheat", {"title": "title-1", "copies": 2})
        status, headers, _ = _ask(f"{tracker}/watch/title-1")
        assert status == 307 and len(_ask(headers["Location"])[2]) == 256 << 10
        while not call("history")["total"]:
            time.sleep(0.05)
        for name in ("streams", "fleet", "titles", "moves"):
            call(name)
        box = {"box": call("boxes")["boxes"][0]["name"]}
        call("drain", box)
        call("undrain", box)
        found |= _openapi(json.loads(_ask(f"{api}/openapi.json")[2]))

        servers = {
            "tracker": tracker,
            "origin": fleet["origin"],
            "gateway": gateway["url"].partition("/watch")[0],
        }
        servers["box"] = f"http://{urlsplit(headers['Location']).netloc}"
        paths = (
            "/",
            "/healthz",
            "/readyz",
            "/watch/title-2",
            "/api/v1/catalogue",
            "/boxfleet.json",
            "/title-2",
        )
        for role, url in servers.items():
            found[f"{role} routes"] = [path for path in paths if _ask(url + path)[0] not in (403, 404, 405)]
            metrics = _ask(f"{url}/metrics")[2].decode()
            found[f"{role} metrics"] = re.findall(r"^boxfleet_\S+", metrics, re.MULTILINE)
    return found


SURFACES = (python_names, flags, documents, routes)


def _record(folder, name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    out = Path(sys.argv[1]).resolve()
    for surface in SURFACES:
        _record(out, surface.__name__, {key: sorted(set(names)) for key, names in surface().items()})
    _record(out, "simulations", {settings: simulate(settings) for settings in SIMULATIONS})
    _record(out, "result", json.loads(command("simulate", RELEASE / "scenario.toml", "--json")))
