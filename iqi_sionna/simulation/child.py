"""Calls in a process of their own, which gives all its memory back when it ends.

`multiprocessing` would import the user's script again, and its pools run one call at a time in
each process, so that every core would need its own TensorFlow.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import IO, Any


class Child:
    """A Python process that ends on `close`, or with its parent. Threads can call it at once."""

    def __init__(self) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            # Ctrl-C is for the parent, which saves and then closes the child.
            start_new_session=True,
        )
        self._lock = threading.Lock()
        self._waiting: dict[int, Future[Any]] = {}
        self._reader = threading.Thread(target=self._read_answers, daemon=True)
        self._reader.start()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """What `function(*arguments)` returns or raises there. All of it must pickle."""
        answer: Future[Any] = Future()
        with self._lock:
            if self._process.stdin.closed:
                raise _ended()
            self._waiting[id(answer)] = answer
            with suppress(BrokenPipeError):
                _send(self._process.stdin, (id(answer), function, arguments))
        return answer.result()

    def close(self) -> None:
        """End the process, and with it the calls that are under way."""
        self._process.kill()
        self._reader.join()
        self._process.wait()

    def _read_answers(self) -> None:
        try:
            for number, failed, value in _messages(self._process.stdout):
                answer = self._waiting.pop(number)
                (answer.set_exception if failed else answer.set_result)(value)
        finally:
            self._process.stdout.close()
            with self._lock, suppress(BrokenPipeError):
                self._process.stdin.close()
            for answer in self._waiting.values():
                answer.set_exception(_ended())


def serve() -> None:
    """The child's side: answer each call in a thread, until the parent's pipe closes."""
    # Whatever a library prints must not get among the answers.
    answers, lock = os.fdopen(os.dup(1), "wb"), threading.Lock()
    os.dup2(2, 1)

    def answer(number: int, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        try:
            message = number, False, function(*arguments)
        except BaseException as error:
            message = number, True, _portable(error)
        with lock, suppress(BrokenPipeError):
            _send(answers, message)

    for call in _messages(sys.stdin.buffer):
        threading.Thread(target=answer, args=call, daemon=True).start()
    os._exit(0)


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _messages(pipe: IO[bytes]) -> Iterator[Any]:
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            yield pickle.load(pipe)


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _ended() -> ChildProcessError:
    return ChildProcessError("the process that ran the links has died; is memory_gb too high?")
