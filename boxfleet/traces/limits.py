"""The readers' limits. docs/reference/traces.md states them."""

# A CDN's longest URL and headers, percent-encoded, stay under 100,000 characters.
LONGEST_LINE = 128 << 10
# A hundred million lines of a verbose access log.
LARGEST_UNPACKED_BYTES = 64 << 30
MOST_ROWS = 200_000_000
# Real logs pack 5 to 50 times. Only a file made to fill a disk or memory packs much better.
HIGHEST_PACKING_RATIO = 500
PACKING_RATIO_APPLIES_FROM_BYTES = 8 << 20
# Lines of report title and export details that may stand above the header.
LONGEST_PREAMBLE = 100
# Lines that one quoted cell may span. More is likelier a quote that was never closed.
MOST_LINES_IN_A_CELL = 20

# A file is refused when more than this share of its rows is broken, unless that is only a handful.
BROKEN_SHARE = 0.1
HANDFUL_OF_ROWS = 3
