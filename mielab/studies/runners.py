"""Where a sweep's points run: in this process, in local processes, or on a Dask cluster.

Each runner yields (key, outcome) as points finish. A point that fails is an outcome like any other.
"""

import io
import multiprocessing
import pickle
import signal
import sys
import threading
import time
import uuid
import warnings
import zlib
from collections.abc import Generator, Mapping
from dataclasses import replace
from multiprocessing.connection import wait
from typing import Any

import torch

from mielab.data.images import Dataset
from mielab.devices import own_device
from mielab.errors import MielabError, MielabWarning
from mielab.files.extras import import_extra
from mielab.files.workers import connected
from mielab.studies.tasks import Outcome, Task

# Each point's task, its images, and the name of its device.
Work = Mapping[str, tuple[Task, Dataset, str]]
Finished = Generator[tuple[str, Outcome], None, None]
_DIED = "Its worker process died, most often for lack of memory. Use fewer workers or a lower order."
# Training draws from torch's global generator, so the threads of one Dask worker must take turns.
_ONE_AT_A_TIME = threading.Lock()


def run_here(work: Work) -> Finished:
    """One point after another in this process."""
    for key, point in work.items():
        yield key, _run_point(*point)


def run_in_processes(work: Work, workers: int) -> Finished:
    """On local cores. A process that dies costs the one point that it held, and is replaced."""
    context = multiprocessing.get_context("spawn")
    waiting = list(work)[::-1]
    processes = []
    idle: list[Any] = []
    busy: dict[Any, str] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                if not idle:
                    ours, theirs = context.Pipe()
                    processes.append(context.Process(target=_serve, args=(theirs,), daemon=True))
                    processes[-1].start()
                    theirs.close()
                    idle.append(ours)
                pipe, key = idle.pop(), waiting.pop()
                try:
                    pipe.send(work[key])
                    busy[pipe] = key
                except OSError:
                    yield key, Outcome(error=_DIED)
            ready: list[Any] = wait(list(busy)) if busy else []
            for pipe in ready:
                key = busy.pop(pipe)
                try:
                    outcome = pipe.recv()
                    idle.append(pipe)
                except (EOFError, OSError):
                    outcome = Outcome(error=_DIED)
                yield key, outcome
    finally:
        for process in processes:
            process.terminate()
            process.join()


def run_on_cluster(work: Work, address: str) -> Finished:
    """On dask.distributed. Images go out and designs come back through the scheduler, not through a disk."""
    distributed, dask = import_extra("distributed", "dask"), import_extra("dask", "dask")
    with connected(address) as client:
        # As part of the graph, unlike scattered data, the images survive the loss of any worker.
        run = uuid.uuid4().hex
        images = {
            dataset: dask.delayed(zlib.compress(pickle.dumps(dataset), 1), name=f"images-{run}-{index}")
            for index, dataset in enumerate({dataset for _, dataset, _ in work.values()})
        }
        attempt = dask.delayed(_run_point_packed)
        calls = [
            attempt(pickle.dumps(task), images[dataset], device, dask_key_name=f"point-{run}-{key}")
            for key, (task, dataset, device) in work.items()
        ]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            keys = dict(zip(client.compute(calls, optimize_graph=False), work, strict=True))
        for future in distributed.as_completed(keys, loop=client.loop):
            yield keys[future], _fetch(future, distributed)
            future.release()


def _fetch(future: Any, distributed: Any) -> Outcome:
    try:
        return future.result()
    except distributed.KilledWorker:
        return Outcome(error=_DIED)
    except Exception as error:
        if future.status != "error":
            raise MielabError(
                "The connection to the Dask scheduler was lost. Finished points are kept: add --resume."
            ) from None
        return Outcome(error=f"{type(error).__name__}: {error}. Install the same mielab on every worker.")


def _serve(pipe: Any) -> None:
    # Ctrl-C and the terminal belong to the parent.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stderr = io.StringIO()
    try:
        while True:
            pipe.send(_run_point(*pipe.recv()))
    except (EOFError, OSError):
        return


def _run_point_packed(task: bytes, dataset: bytes, device: str) -> Outcome:
    return _run_point(pickle.loads(task), pickle.loads(zlib.decompress(dataset)), device)


def _run_point(task: Task, dataset: Dataset, device: str) -> Outcome:
    """Run a point on one thread, so that its figures do not depend on where it ran."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MielabWarning)
        threads, started = torch.get_num_threads(), time.process_time()
        torch.set_num_threads(1)
        try:
            outcome = task.run(dataset, own_device(device))
        except MielabError as error:
            outcome = Outcome(error=str(error))
        except Exception as error:
            outcome = Outcome(error=f"{type(error).__name__}: {error}")
        finally:
            torch.set_num_threads(threads)
    messages = dict.fromkeys(str(item.message) for item in caught if item.category is MielabWarning)
    return replace(outcome, warnings=tuple(messages), processor_s=time.process_time() - started)
