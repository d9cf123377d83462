"""Calls from several threads, and a `Solver` that travels between threads and processes."""

import subprocess
import sys


def test_blas_is_left_as_it_was_found():
    """Two calls overlap, and the one that began first ends first."""
    code = """if True:
        import threading, scipy.linalg, threadpoolctl
        from concurrent.futures import ThreadPoolExecutor
        from kaczmarz_xp._threads import single_threaded_blas

        def counts():
            return {library["num_threads"] for library in threadpoolctl.threadpool_info()}

        with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
            starter = threading.Thread(target=threadpoolctl.threadpool_limits, args=[3])
            starter.start(), starter.join()
            first, second = single_threaded_blas(), single_threaded_blas()
            one.submit(first.__enter__).result()
            assert counts() == {1}
            other.submit(second.__enter__).result()
            one.submit(first.__exit__, None, None, None).result()
            other.submit(second.__exit__, None, None, None).result()
            assert counts() == {3}, counts()
            with threadpoolctl.threadpool_limits(2):  # No idle thread has kept control.
                with single_threaded_blas():
                    assert counts() == {1}
                assert counts() == {2}
            assert counts() == {3}
    """
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
