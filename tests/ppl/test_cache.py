"""Each entry of the cache of models lives as long as its module says."""

import gc

import pymc as pm

from mcbhatta.ppl.cache import MOST_RECENT, ModelCache, identity_of


def test_an_entry_of_a_model_lasts_until_its_key_changes_or_the_model_goes():
    cache = ModelCache()
    model = pm.Model()
    first = cache.for_model(model, "density", 1, object)
    other = cache.for_model(model, "other", 1, object)
    assert cache.for_model(model, "density", 1, object) is first
    assert cache.for_model(model, "density", 2, object) is not first
    assert cache.for_model(model, "density", 1, object) is not first
    assert cache.for_model(model, "other", 1, object) is other
    del model
    gc.collect()
    assert not cache.by_model


def test_the_entry_that_was_used_longest_ago_goes_first():
    cache = ModelCache()
    values = [cache.for_key(key, object) for key in range(MOST_RECENT)]
    assert cache.for_key(0, object) is values[0]
    cache.for_key("one more", object)
    assert cache.for_key(0, object) is values[0]
    assert cache.for_key(1, object) is not values[1]
    assert len(cache.recent) == MOST_RECENT


def test_models_that_look_alike_have_their_own_identities():
    model = pm.Model()
    assert identity_of(model) == identity_of(model) != identity_of(pm.Model())
