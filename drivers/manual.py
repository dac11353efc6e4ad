"""No switch at all: the operator moves the cable."""

from labcal.bench import Context

_REQUESTS = {
    "direct": "Connect the direct path: the generator straight to the ADC's input.",
    "scaled": "Connect the scaled path: the generator through the divider to the ADC's input.",
    "application": "Connect the application path: its own signal to the ADC's input.",
}


class Manual:
    def __init__(self, context: Context) -> None:
        self._ask = context.ask

    def connect(self) -> str:
        return "the operator"

    def close(self) -> None:
        """Nothing was opened."""

    def select(self, path: str) -> None:
        self._ask(_REQUESTS[path])
