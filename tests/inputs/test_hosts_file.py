"""Mistakes in a hosts file, and in the flags that choose where a run takes place. No host is contacted."""

import re

import pytest

import boxfleet
from boxfleet.cli import invoke
from boxfleet.live.hosts.file import read_hosts

CORE = '[[hosts]]\nssh = "core.invalid"\nroles = ["origin", "tracker", "viewers"]\n'
HOME = '[[hosts]]\nssh = "me@home.invalid"\nboxes = 3\n'


@pytest.fixture(autouse=True)
def no_ssh(monkeypatch):
    monkeypatch.setattr("boxfleet.live.hosts.venue.Connection", lambda *_: pytest.fail("it connected"))


def test_a_file_of_version_1_is_read_whatever_its_editor_did(saved):
    text = "\ufeffschema = 1\n" + CORE.replace('"origin"', '"Origin"') + HOME + "first-port = 9000\n"
    core, home = read_hosts(saved(text.replace("\n", "\r\n"), "hosts.toml")).hosts
    assert (core.roles, core.python) == (("origin", "tracker", "viewers"), "python3")
    assert (home.ssh, home.boxes, home.first_port) == ("me@home.invalid", 3, 9000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "'hosts' is missing"),
        ("core.invalid\nhome.invalid\n", "not valid TOML"),
        (HOME, "no host has the role origin"),
        (CORE, "no host has any boxes"),
        (CORE + HOME + HOME, "me@home.invalid is listed 2 times"),
        (CORE + HOME + 'roles = "tracker"', "core.invalid and me@home.invalid both have the role tracker"),
        (CORE + HOME + 'roles = ["boxes"]', "give their number"),
        (CORE + HOME + "box = 2", "entry 2: unknown setting 'box'; did you mean 'boxes'?"),
        (CORE + HOME.replace("boxes = 3", ""), "has no roles and no boxes"),
        (CORE + HOME.replace("me@home.invalid", "-oProxyCommand=x"), "not a destination for ssh"),
        (CORE + HOME + 'address = "http://home.invalid"', "not a host's name or an IP address"),
        (CORE + HOME + "first_port = 65534", "needs 3 ports"),
        ('ssh_config = "nowhere"\n' + CORE + HOME, "ssh_config: there is no file"),
        ("schema = 2\n" + CORE + HOME, "written in schema 2"),
    ],
)
def test_a_bad_file_gets_one_message(saved, text, message):
    with pytest.raises(boxfleet.InputError, match=r"hosts\.toml: .*" + re.escape(message)):
        boxfleet.run(hosts=saved(text, "hosts.toml"))


@pytest.mark.parametrize(
    ("zone", "message"),
    [("nort", "has no zone 'nort'; did you mean 'north'"), ("north", "box_groups puts its box 1 in 'south'")],
)
def test_a_hosts_zone_must_agree_with_the_scenario(saved, zone, message):
    hosts, zones = (
        saved(CORE + HOME + f'zone = "{zone}"', "hosts.toml"),
        [{"name": "north"}, {"name": "south"}],
    )
    with pytest.raises(boxfleet.InputError, match=f"host me@home.invalid.*{message}"):
        boxfleet.run(hosts=hosts, zones=zones, box_groups=[{"count": 3, "zone": "south"}])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run --hosts hosts.toml --boxes 5", "the hosts file has 3 boxes, and the scenario 5"),
        (
            "run --hosts hosts.toml --downlink 5Mbit",
            "--hosts, whose lines are real, cannot honour --downlink",
        ),
        ("run --hosts hosts.toml --emulate", "keep one"),
        ("run --hosts nowhere.toml", "cannot read this hosts file"),
        ("run --logs logs", "--logs is for --hosts"),
        ("run --emulate --boxes 500", "up to 200 boxes"),
        ("compare --emulate --out out", "--emulate is for live runs; add --live"),
        ("compare --live --hosts hosts.toml --boxes 3,16 --out out", "--boxes cannot be a list"),
        ("compare --player fixed,adaptive --out out", "the simulator cannot honour --player adaptive"),
        ("load --tracker http://127.0.0.1:1 --downlink 5Mbit", "already running cannot honour --downlink"),
    ],
)
def test_flags_that_do_not_go_together(saved, tmp_path, monkeypatch, capfd, words, message):
    monkeypatch.chdir(tmp_path)
    saved(CORE + HOME, "hosts.toml")
    assert invoke(words.split()) == 2
    assert message in capfd.readouterr().err
