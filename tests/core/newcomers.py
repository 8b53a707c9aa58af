"""Policies with the mistakes that newcomers make. A comment marks the line, and quotes the message."""

import random
from typing import ClassVar

from boxfleet import Admission, Copy, Placement, Reject, Repack, Wait


class Idlest(Admission):
    def admit(self, part, now):
        return self.fleet.idlest_holder(part)


class MisspeltHook(Idlest):
    def on_ended(self, stream):  # did you mean ended(self, stream)?
        pass


class MisspeltFlag(Idlest):
    knows_chunk = True  # did you mean knows_chunks?


class PlacementsHook(Idlest):
    def tick(self, now):  # only a subclass of boxfleet.Placement has tick
        pass


class MissingParameter(Admission):
    def admit(self, part):  # expected def admit(self, part, now)
        return None


class DeafToOutcomes(Idlest):
    def after_decision(self, request, result, now):  # no parameter is named outcome
        pass


class ForgetsToReturn(Admission):
    def admit(self, part, now):  # has no return statement
        self.fleet.idlest_holder(part)


class ReturnsTheClass(Admission):
    def admit(self, part, now):
        if self.request.viewer_class == "free":
            return Reject  # write Reject()
        return None


class EveryoneHasAClass(Admission):
    def admit(self, part, now):
        box = self.fleet.idlest_holder(part)
        rank = {"premium": 1, "free": 0}[self.request.viewer_class]  # raised KeyError: ''
        return Wait(5, rank) if box is None else box


class WaitsBackwards(Admission):
    def admit(self, part, now):
        if self.request.waited > 0:
            return Wait(-self.request.waited)  # seconds must be a number of 0 or more
        return Wait(5)


class IgnoresFreeSlots(Admission):
    def admit(self, part, now):
        for box in self.fleet.holders(part):
            return box  # expected one for which self.fleet.can_send(box, part) is true
        return None


class IgnoresRates(Admission):
    knows_chunks = True

    def admit(self, part, now):
        for box in self.fleet.holders(part):
            if self.fleet.free_slots(box) > 0:
                return box  # too little free uplink
        return None


class IgnoresPins(Admission):
    def admit(self, part, now):
        for box in self.fleet.holders(part):
            return Repack(box, [(each, None) for each in self.fleet.streams_on(box)])  # moved a pinned stream
        return None


class Unseeded(Admission):
    def admit(self, part, now):
        if random.random() < 0.5:  # draw only from self.random
            return Reject()
        return self.fleet.idlest_holder(part)


class SharesState(Admission):
    seen: ClassVar = set()  # expected self.seen to be made in setup()

    def admit(self, part, now):
        if (part, now) in self.seen:
            return self.fleet.idlest_holder(part)
        self.seen.add((part, now))
        return Reject()


class WritesOnStreams(Idlest):
    def started(self, stream):
        stream.tag = "mine"  # changed stream.tag


class MovesStreamsItself(Idlest):
    def started(self, stream):
        stream.box += 1  # changed stream.box


class CountsDown(Idlest):
    def ended(self, stream):
        self.increment("running", -1)  # a counter only rises


class NeverEvicts(Placement):
    def pull(self, part, box, now):
        for idle in self.fleet.idle_boxes():
            if part not in self.fleet.holdings(idle):
                return Copy(idle, part)  # without evicting enough to make room
        return None


class CountsTitles(Placement):
    def initial(self, box):
        return self.fleet.parts()[: self.fleet.room(box)]  # more than its storage


class SavesASet(Placement):
    def learnt(self, now):
        return {0: {1, 2}}  # must return plain
