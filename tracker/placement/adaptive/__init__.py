from tracker.placement.lru import Lru


class Adaptive(Lru):
    """Pulls every miss through a box."""
