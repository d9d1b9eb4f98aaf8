"""Turning a scheduler's SIGTERM into an exception, like Ctrl-C, so that cleanup code runs."""

import logging
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = (signal.SIGTERM, signal.SIGHUP, signal.SIGINT)  # those that ask a process to stop
_DEFAULT_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)  # only these are replaced
_received: list[signal.Signals] = []  # within the current `interruptible` block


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
    """Filter out the traceback that Py4J logs before it passes an interruption on."""
    return not (record.exc_info and isinstance(record.exc_info[1], KeyboardInterrupt))


@contextmanager
def interruptible() -> Iterator[None]:
    """Within this block, SIGTERM, SIGHUP and Ctrl-C raise `Interrupted`.

    A signal that the calling program already handles or ignores is left alone.
    """
    is_main = threading.current_thread() is threading.main_thread()
    signals = _SIGNALS if is_main else ()
    old_handlers = {
        s: handler for s in signals if (handler := signal.getsignal(s)) in _DEFAULT_HANDLERS
    }
    for number in old_handlers:
        signal.signal(number, _interrupt)
    if old_handlers:
        logging.root.addFilter(_is_no_interruption)
    try:
        yield
    except Exception as error:
        if stop := interruption(error):
            raise stop from None
        raise
    finally:
        for number, handler in old_handlers.items():
            if signal.getsignal(number) is _interrupt:  # Spark installs its own for Ctrl-C
                signal.signal(number, handler)
        if old_handlers:
            logging.root.removeFilter(_is_no_interruption)
            _received.clear()


@contextmanager
def cancelling_on_signal(cancel: Callable[[], object]) -> Iterator[None]:
    """Within `interruptible`, have another thread call `cancel` as soon as a signal arrives.

    Python runs signal handlers only between bytecodes, so a long library call would not be stopped.
    """
    handled = {number for number in _SIGNALS if signal.getsignal(number) is _interrupt}
    if not handled or threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def listen() -> None:
        while numbers := receiver.recv(16):
            if handled.intersection(numbers):
                cancel()

    thread, old_wakeup_fd = threading.Thread(target=listen), signal.set_wakeup_fd(sender.fileno())
    thread.start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(old_wakeup_fd)
        sender.close()
        thread.join()
        receiver.close()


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
