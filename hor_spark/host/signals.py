"""Stopping on a scheduler's SIGTERM as on Ctrl-C: by an exception, so that cleaning up runs."""

import logging
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = (signal.SIGTERM, signal.SIGHUP, signal.SIGINT)
_DEFAULT_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)
_received: list[signal.Signals] = []


class Interrupted(KeyboardInterrupt):
    """A signal asked the process to stop."""

    def __init__(self, by: signal.Signals = signal.SIGINT) -> None:
        super().__init__(f"Interrupted by {'Ctrl-C' if by == signal.SIGINT else by.name}.")
        self.by = by


def interruption(error: BaseException) -> Interrupted | None:
    """Return the interruption behind an error, if any. Libraries wrap it in errors of their own."""
    if _received:
        return Interrupted(_received[0])
    return Interrupted() if isinstance(error, KeyboardInterrupt) else None


def _interrupt(number: int, frame: FrameType | None) -> None:
    _received.append(signal.Signals(number))
    # A scheduler may repeat its signal, which must not cut the cleaning up short.
    if len(_received) == 1 or number == signal.SIGINT:
        raise Interrupted(_received[0])


def _is_no_interruption(record: logging.LogRecord) -> bool:
    """Py4J logs an interruption with its traceback before it passes it on."""
    return not (record.exc_info and isinstance(record.exc_info[1], KeyboardInterrupt))


@contextmanager
def interruptible() -> Iterator[None]:
    """Within this block, SIGTERM, SIGHUP and Ctrl-C raise `Interrupted`.

    A signal that the program handles or ignores itself is left to it.
    """
    is_main = threading.current_thread() is threading.main_thread()
    signals = _SIGNALS if is_main else ()
    before = {s: handler for s in signals if (handler := signal.getsignal(s)) in _DEFAULT_HANDLERS}
    for number in before:
        signal.signal(number, _interrupt)
    if before:
        logging.root.addFilter(_is_no_interruption)
    try:
        yield
    except Exception as error:
        if stop := interruption(error):
            raise stop from None
        raise
    finally:
        for number, handler in before.items():
            if signal.getsignal(number) is _interrupt:  # Spark installs its own for Ctrl-C
                signal.signal(number, handler)
        if before:
            logging.root.removeFilter(_is_no_interruption)
            _received.clear()


@contextmanager
def cancelling_on_signal(cancel: Callable[[], object]) -> Iterator[None]:
    """Within `interruptible`, have another thread call `cancel` as soon as a signal arrives.

    Python runs a handler only between its own steps, so a long call into a library would go on.
    """
    handled = {number for number in _SIGNALS if signal.getsignal(number) is _interrupt}
    if not handled or threading.current_thread() is not threading.main_thread():
        yield
        return
    listener, speaker = socket.socketpair()
    speaker.setblocking(False)

    def listen() -> None:
        while numbers := listener.recv(16):
            if handled.intersection(numbers):
                cancel()

    thread, before = threading.Thread(target=listen), signal.set_wakeup_fd(speaker.fileno())
    thread.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        speaker.close()
        thread.join()
        listener.close()


@contextmanager
def cleaning_up_before_exit() -> Iterator[None]:
    """Like `interruptible`, for a library call: after cleaning up, SIGTERM ends the process."""
    try:
        with interruptible():
            yield
    except Interrupted as stop:
        if signal.getsignal(stop.by) == signal.SIG_DFL:
            signal.raise_signal(stop.by)
        raise
