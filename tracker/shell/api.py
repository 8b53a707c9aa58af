"""The JSON API."""

from aiohttp import web

from tracker.shell.office import Office


def make_app(office: Office) -> web.Application:
    async def fleet(request: web.Request) -> web.Response:
        counted = office.fleet.statistics
        return web.json_response(
            {
                "settled": office.boxes.settled,
                "boxes_up": office.boxes.boxes_up,
                "slots": sum(box.slots for box in office.fleet.boxes if box.up),
                "bytes": {"origin_fills": counted.origin_fill_bytes, "box_fills": counted.box_fill_bytes},
            }
        )

    async def catalogue(request: web.Request) -> web.Response:
        return web.Response(body=office.fleet.shelf.catalogue.encode(), content_type="application/json")

    app = web.Application()
    app.router.add_get("/api/v1/fleet", fleet)
    app.router.add_get("/api/v1/catalogue", catalogue)
    return app
