"""A stock player's way through /watch to a box."""

from tests.support.fleet import until, write_noise


async def test_a_cold_title_is_pulled_through_a_box_for_one_copy(fleet):
    film = write_noise(fleet.media / "film.mp4", 700_000)
    await fleet.start(slot_rate=1e8)
    for viewer in range(2):
        async with fleet.session.get(f"{fleet.url}/watch/film.mp4?viewer={viewer}") as response:
            assert await response.read() == film
            assert [hop.status for hop in response.history] == [307]
            assert response.url.port in [box.listener.port for box in fleet.boxes]
    await until(lambda: fleet.control.statistics.origin_fill_bytes == len(film))
    assert fleet.origin.sent_bytes == len(film)
