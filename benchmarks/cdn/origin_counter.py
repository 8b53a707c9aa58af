"""Reading the origin's own count of what it has sent."""

import re

import aiohttp


async def sent_by(session: aiohttp.ClientSession, origin: str) -> float:
    async with session.get(f"{origin}/metrics", raise_for_status=True) as response:
        text = await response.text()
    return float(re.findall(r"^boxfleet_origin_sent_bytes_total (.+)", text, re.MULTILINE)[0])
