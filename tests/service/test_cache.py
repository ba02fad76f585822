from hypothesis import given, settings
from hypothesis import strategies as st

from service.cache import Cache


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 3), st.integers(0, 60_000))))
def test_the_cache_stays_within_its_size_and_holds_only_the_latest_values(puts):
    cache, latest = Cache(50_000), {}
    for resource, key, size in puts:
        cache.put(resource, key, size, size)
        if size < 45_000:
            assert cache.get(resource, key) == size
        latest[resource, key] = size
    held = {name: cache.get(*name) for name in latest if cache.get(*name) is not None}
    assert sum(held.values()) <= 50_000
    assert held.items() <= latest.items()


def test_the_least_recently_used_the_deleted_and_the_idle_go():
    cache = Cache(35_000)
    for resource in "abc":
        cache.put(resource, "key", resource, 10_000)
    cache.get("a", "key")
    cache.put("d", "key", "d", 10_000)
    cache.evict("c")
    cache.evict_idle(3600)
    assert [cache.get(resource, "key") for resource in "abcd"] == ["a", None, None, "d"]
    cache.evict_idle(-1)
    assert cache.get("a", "key") is cache.get("d", "key") is None
