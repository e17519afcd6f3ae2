"""How a number of bytes is spelt."""


def format_bytes(count: float) -> str:
    unit, size = next(
        ((unit, size) for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)) if count >= size), ("kB", 1e3)
    )
    return f"{count / size:,.1f} {unit}"
