import gc
import os
import signal

# Small tensors gain nothing from threads, and test workers would fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A shell starts a background job with Ctrl-C ignored, and the tests that send it would not be heard.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    # What is imported by now lives to the end, and the garbage collector would spend seconds rescanning it.
    gc.freeze()
