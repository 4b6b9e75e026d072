import io

from ppsd_dask.containers import Replacement, open_container, read_container_stamp

STAMP = "ppsd-dask result v2 " + "0" * 32 + " 00000000 (a test)"


def members_of(data):
    with open_container(data) as container:
        return [(each.name, each.kept or each.read()) for each in container.members()]


def rewritten(data, new=None, suffix=None, stamp=STAMP, messages=()):
    """The container with the members named in `new` replaced. Checks its stamp, its messages, and that it repeats."""
    with open_container(data) as container:
        chosen = [Replacement(m.number, new[m.name], suffix) for m in container.members() if m.name in (new or {})]
        first, second = io.BytesIO(), io.BytesIO()
        assert container.write(first, chosen, stamp) == list(messages)
        container.write(second, chosen, stamp)
    result = first.getvalue()
    assert result == second.getvalue()
    assert read_container_stamp(result, result[:512]) == stamp
    return result


def bound_names(data, suffix):
    with open_container(data) as container:
        bound = container.bound_to_their_names(suffix)
        return [each.name for each in container.members() if each.number in bound]
