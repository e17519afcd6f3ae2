"""The demo from start to end, once its kernels are compiled: python -m tests.benchmarks.demo"""

import subprocess
import sys
import tempfile
import time


def seconds(*words):
    started = time.perf_counter()
    subprocess.run([sys.executable, *words], check=True, capture_output=True)
    return time.perf_counter() - started


def demo():
    with tempfile.TemporaryDirectory() as folder:
        return seconds("-m", "pipeline", "--runner=DirectRunner", "--output", folder)


if __name__ == "__main__":
    demo()
    print(f"demo: {demo():.1f} s, of which importing Beam takes {seconds('-c', 'import apache_beam'):.1f} s")
