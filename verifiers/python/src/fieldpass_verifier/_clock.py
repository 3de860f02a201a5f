"""The time, as a parameter."""

import time


class Clock:
    """The system's clocks. A test can pass a subclass to move them."""

    def now(self) -> float:
        """Seconds since 1970, for times that are shared with the hub or another process."""
        return time.time()

    def elapsed(self) -> float:
        """Seconds that never go back. On Linux they count through a suspend, as the hub's silence does."""
        if hasattr(time, "CLOCK_BOOTTIME"):
            return time.clock_gettime(time.CLOCK_BOOTTIME)
        return time.monotonic()
