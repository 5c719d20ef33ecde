"""Run the jobs of many files side by side, so that decoding and encoding keep no device waiting."""

import logging
import os
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from ...core.errors import Error
from ..shared.console import describe_error
from .job import Job, Run
from .progress import FileProgress, RunProgress
from .reports import Report
from .sources import Source

logger = logging.getLogger(__name__)

JOBS_A_DEVICE = 3  # one each that decodes, computes and encodes
MOST_ENCODERS = 8
POLL_SECONDS = 0.2  # Windows delivers no Ctrl-C to a wait without a timeout


def run_jobs(
    run: Run, sources: Sequence[Source], progress: RunProgress, is_fixed_input: bool
) -> Generator[Report, None, None]:
    """Yield each file's report, in order. A file's error is raised only if it is the one file."""

    def work(source: Source) -> Report:
        own, report = FileProgress(progress, source), {}
        try:
            report = Job(run, source, own)(is_fixed_input)
        except Exception as error:
            if len(sources) == 1:
                raise
            logger.debug("%s failed", source.name, exc_info=True)
            expected = isinstance(error, Error | OSError | MemoryError)
            report = {"error": describe_error(error) if expected else f"{type(error).__name__}: {error}"}
        finally:
            own.finish(worked="error" not in report and "skipped" not in report)
        return {"input": str(source.name), **report}

    pool = ThreadPoolExecutor(max(JOBS_A_DEVICE * len(run.devices.models), min(os.cpu_count() or 1, MOST_ENCODERS)))
    try:
        for job in [pool.submit(work, source) for source in sources]:
            while not wait([job], POLL_SECONDS).done:
                pass
            yield job.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        run.devices.close()
        pool.shutdown()
