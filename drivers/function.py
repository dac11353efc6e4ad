"""A capture board that is read by calling a Python function."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator

from labcal.bench import Context
from labcal.bench.drivers import import_user_module
from labcal.config.model import Text
from labcal.errors import InstrumentError, LabcalError, describe_user_error

from ._board import POLL_S, CoreKeys, Images, parse_options

if TYPE_CHECKING:
    from labcal import Calibration

_Job = tuple[Callable[[], Any], Future[Any]]


def _check_name(name: str) -> str:
    module, _, function = name.rpartition(":")
    if not module or not function.isidentifier():
        raise ValueError(f"{name!r} does not name a function; write, for example, board.py:read")
    return name


_Name = Annotated[Text, AfterValidator(_check_name)]


class _Options(CoreKeys):
    function: _Name
    pairs: _Name | None = None
    load: _Name | None = None
    read_back: _Name | None = None


def _work(jobs: "queue.SimpleQueue[_Job | None]") -> None:
    while (job := jobs.get()) is not None:
        call, result = job
        try:
            result.set_result(call())
        except BaseException as error:  # a user's function may raise anything, or call sys.exit
            result.set_exception(error)


class Function:
    """Calls the user's functions in one thread of their own, so that a call that hangs cannot hang the bench.

    Their module is imported once, in that thread, when the bench connects. So it may open the board as it is imported.
    """

    usual_timeout_s = 60.0

    def __init__(self, context: Context) -> None:
        self._options = options = parse_options(_Options, context)
        self._folder, self._timeout = context.folder, context.timeout
        self._names = list(filter(None, (options.function, options.pairs, options.load, options.read_back)))
        for name in self._names:
            module = name.rpartition(":")[0]
            if module.endswith(".py") and not (self._folder / module).is_file():
                raise ValueError(f"there is no file {self._folder / module}")
        self._images = Images(context.adc, options)
        self._modules: dict[str, ModuleType] = {}
        self._jobs: queue.SimpleQueue[_Job | None] | None = None
        self._latest: Future[Any] | None = None
        self.acquire_pairs = self._acquire_pairs if options.pairs else None
        self.load = self._load if options.load else None
        self.holds = self._holds if options.read_back else None

    def connect(self) -> str:
        for name in self._names:
            self._in_thread(name, partial(self._find, name))
        return "a board that is read by a function"  # not its name: renaming it does not change the chip

    def close(self) -> None:
        if self._jobs is not None:
            self._jobs.put(None)
            self._jobs = None

    def acquire(self, samples: int) -> object:
        return self._call(self._options.function, samples)

    def _acquire_pairs(self, pairs: int) -> object:
        return self._call(self._options.pairs, 2 * pairs)

    def _load(self, calibration: "Calibration") -> None:
        self._call(self._options.load, calibration)

    def _holds(self, calibration: "Calibration") -> bool:
        return self._images.matches(calibration, self._call(self._options.read_back))

    def _find(self, name: str) -> Any:
        module, _, function = name.rpartition(":")
        if module not in self._modules:
            self._modules[module] = import_user_module(module, self._folder)
        if not callable(found := getattr(self._modules[module], function, None)):
            raise InstrumentError(f"dut (function): {module} has no function {function!r}.")
        return found

    def _call(self, name: str | None, *arguments: object) -> Any:
        assert name is not None
        return self._in_thread(name, lambda: self._find(name)(*arguments))

    def _in_thread(self, name: str, call: Callable[[], Any]) -> Any:
        if self._latest is not None and not self._latest.done():
            raise InstrumentError("dut (function): an earlier call has still not returned.")
        if self._jobs is None:
            self._jobs = queue.SimpleQueue()
            threading.Thread(target=_work, args=(self._jobs,), name="labcal board", daemon=True).start()
        result = self._latest = Future()
        self._jobs.put((call, result))
        deadline = time.monotonic() + self._timeout
        while not wait([result], POLL_S).done:  # in short waits, because Windows delays Ctrl-C until a wait ends
            if time.monotonic() > deadline:
                raise InstrumentError(
                    f"dut (function): {name} did not return within the `timeout` of {self._timeout:g} s."
                )
        error = result.exception()
        if error is None or isinstance(error, LabcalError | KeyboardInterrupt):
            return result.result()
        raise InstrumentError(f"dut (function): {name} raised {describe_user_error(error)}") from error
