"""Which zone a viewer or a box is in. What comes out of here is a zone of the tracker's table, or none."""

import functools
from typing import Final
from urllib.parse import urlsplit

from boxfleet_wire.errors import WrongSetting
from boxfleet_wire.protocol.messages import Ask, Join
from boxfleet_wire.viewing.requests import PlayerRequest
from boxfleet_wire.viewing.signing import zone_pass
from boxfleet_wire.zones import ZoneTable
from tracker.control.records import ViewerRecord

_ADDRESSES_REMEMBERED: Final = 16384  # a player asks again for each segment
_ZONES_NAMED: Final = 12  # in a message


class Whereabouts:
    def __init__(self, table: ZoneTable, admin_token: str | None) -> None:
        self.has_zones = bool(table)
        self._names = dict.fromkeys(table.names)
        self._at = functools.lru_cache(_ADDRESSES_REMEMBERED)(table.zone_of)
        self._passes = {zone_pass(admin_token, name): name for name in ("", *table.names) if admin_token}

    def known(self, zone: str) -> str:
        """A zone that a box has from a lease, which a tracker with another table may have signed."""
        return zone if zone in self._names else ""

    def of_player(self, request: PlayerRequest) -> str:
        stated = self._passes.get(request.zone_pass)
        return self._at(request.address) if stated is None else stated

    def of_viewer(self, viewer: ViewerRecord, ask: Ask) -> str:
        """A gateway is believed about its player's address only if it is a trusted proxy."""
        if (stated := self._passes.get(ask.zone_pass)) is not None:
            return stated
        return self._at(ask.address if ask.address and viewer.proxy else viewer.address)

    def of_box(self, join: Join, address: str) -> str:
        """The one that it names, or that of the address that it advertises, or that of its link's."""
        if not join.zone:
            return self._at(urlsplit(join.url).hostname or "") or self._at(address) if self.has_zones else ""
        if join.zone in self._names:
            return join.zone
        names = list(self._names)
        listed = ", ".join(names[:_ZONES_NAMED]) + ", ..." * (len(names) > _ZONES_NAMED)
        advice = f"its zones are {listed}" if names else "it was started without --zones"
        raise WrongSetting(f"--zone: the tracker has no zone {join.zone!r}; {advice}")
