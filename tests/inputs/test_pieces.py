import pytest

from boxfleet_wire.catalogue.files import piece_size_for
from boxfleet_wire.limits import KIB, MIB


@pytest.mark.parametrize(
    ("size", "piece"),
    [
        (MIB, 16 * KIB),
        (10**7, 64 * KIB),
        (10**9, 512 * KIB),
        (10**10, MIB),
        (2**34, 2 * MIB),
        (10**11, 4 * MIB),
    ],
)
def test_a_piece_passes_a_mebibyte_only_in_a_huge_title(size, piece):
    assert piece_size_for(size) == piece
