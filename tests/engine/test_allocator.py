"""A task leaves the allocator as Dask set it."""

from unittest import mock

import pytest

from dnsgp.engine import allocator


@pytest.fixture
def calls(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    monkeypatch.delenv("MALLOC_MMAP_THRESHOLD_", raising=False)
    with mock.patch.object(allocator, "_call") as call:
        yield call.call_args_list


def test_the_workers_setting_returns_after_the_last_task(calls):
    restored = mock.call("mallopt", -1, 65536)
    with allocator.reusing_freed_memory():
        with pytest.raises(ZeroDivisionError), allocator.reusing_freed_memory():
            raise ZeroDivisionError
        assert restored not in calls
    assert restored in calls


def test_a_users_own_threshold_is_left_alone(calls, monkeypatch):
    monkeypatch.setenv("MALLOC_MMAP_THRESHOLD_", "1000000")
    with allocator.reusing_freed_memory():
        assert not calls
