"""Signed watch URLs: `?expires=UNIX_TIME&signature=HMAC_SHA256(secret, "{expires}:{path}")`, in hex."""

import hmac
from collections.abc import Mapping


def same_secret(shown: str, expected: str) -> bool:
    return hmac.compare_digest(shown.encode(errors="replace"), expected.encode(errors="replace"))


def signature(secret: str, path: str, expires: str) -> str:
    return hmac.new(secret.encode(), f"{expires}:{path}".encode(errors="replace"), "sha256").hexdigest()


def is_signed(secret: str, path: str, query: Mapping[str, str], unix_now: float) -> bool:
    expires = query.get("expires", "")
    if not (expires.isascii() and expires.isdigit() and len(expires) < 20 and int(expires) >= unix_now):
        return False
    return same_secret(query.get("signature", ""), signature(secret, path, expires))
