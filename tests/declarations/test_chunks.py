import weakref

import pytest
import torch
from torch import nn

from tests.support.groups import Groups
from tests.support.setups import flat
from torch_trustnlp import TrustRegionNLP, data_sum


@pytest.mark.parametrize(
    ("options", "steps"), [({}, 3), ({"matrix_free": True}, 1), ({"matrix_free": True, "hessian": "exact"}, 2)]
)
@pytest.mark.parametrize("shuffle", [False, True])
def test_chunked_iterates_match_unchunked(options, steps, shuffle):
    whole, chunked = Groups(), Groups()
    loader = chunked.loader(shuffle=shuffle)
    TrustRegionNLP(whole.model.parameters(), **options).solve(
        lambda: whole.problem(whole.sums(whole.data)), max_iter=steps
    )
    optimizer = TrustRegionNLP(chunked.model.parameters(), **options)
    result = optimizer.solve(lambda: chunked.problem(data_sum(chunked.sums, loader)), max_iter=steps)
    assert result.iterations == steps
    torch.testing.assert_close(flat(chunked.model), flat(whole.model), atol=1e-9, rtol=0)


def test_outside_a_closure_it_is_the_plain_sum():
    groups = Groups()
    torch.testing.assert_close(
        *(groups.problem(s) for s in (data_sum(groups.sums, groups.loader()), groups.sums(groups.data)))
    )


def test_one_chunks_graph_lives_at_a_time():
    groups, activations, peak = Groups(), [], [0]

    def watch(module, inputs, output):
        activations.append(weakref.ref(output.untyped_storage()))
        peak[0] = max(peak[0], sum(reference() is not None for reference in activations))

    groups.model[1].register_forward_hook(watch)
    optimizer = TrustRegionNLP(groups.model.parameters(), matrix_free=True, hessian="exact")
    optimizer.solve(lambda: groups.problem(data_sum(groups.sums, groups.loader())), max_iter=2)
    assert len(activations) > 30
    assert peak == [1]


def test_every_pass_sees_the_same_dropout_and_batch_norm_advances_once_a_chunk():
    results = []
    for total in (data_sum, lambda fn, chunks: torch.utils._pytree.tree_map(lambda *v: sum(v), *map(fn, chunks))):
        groups = Groups(nn.BatchNorm1d(3), nn.Dropout(0.3))
        chunks = list(groups.loader())
        TrustRegionNLP(groups.model.parameters()).step(lambda g=groups, c=chunks, t=total: g.problem(t(g.sums, c)))
        results.append(groups.model.state_dict())
    torch.testing.assert_close(*results)
    assert results[0]["1.num_batches_tracked"] == 3


def test_the_function_may_use_tensors_computed_outside_it():
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)

    def closure():
        scale = x.exp()
        return data_sum(lambda target: (scale - target).square().sum(), [1.0, 2.0, 6.0])

    result = TrustRegionNLP([x]).solve(closure)
    assert result.success
    assert x.exp().item() == pytest.approx(3)
