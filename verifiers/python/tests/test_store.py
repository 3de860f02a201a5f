from fieldpass_verifier._store import MemoryStore


def test_the_memory_store_lets_go_of_what_has_expired(clock):
    store = MemoryStore(clock)
    assert store.add("brief", 1, 100)
    assert not store.add("brief", 2, 100)
    store.set("lasting", 3, 1000)
    clock.monotonic = 101
    assert (store.get("brief"), store.get("lasting")) == (None, 3)
    store.set("new", 4, 100)
    assert set(store._entries) == {"lasting", "new"}
