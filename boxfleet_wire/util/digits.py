"""Reading a number that a stranger has sent."""


def count_in(text: str, most_digits: int) -> int | None:
    """The number in a header or a query, if that holds plain digits and no more than so many."""
    return int(text) if text.isascii() and text.isdigit() and len(text) <= most_digits else None
