"""Who is sent an approved table. Statuses are put in the store by hand, and nothing is published."""

import dataclasses
import functools
import hashlib
from contextlib import closing
from unittest.mock import Mock

import pytest

from edge_agent._table.file import load_bytes, to_bytes
from precompute_server._feedback.proposals import Proposals
from precompute_server._feedback.retraining import Retrainer, RetrainingOptions
from precompute_server._releases.distributor import Distributor
from tests.support.fleet import keep, message
from tests.support.models import ELECTROMIGRATION, table_from

PRIOR = hashlib.sha256(load_bytes()).hexdigest()


@functools.cache
def learnt(name):
    return to_bytes(dataclasses.replace(table_from(ELECTROMIGRATION), name=name))


class Ground:
    def __init__(self, folder):
        keep(folder)
        self.folder, self.distributor = folder, Distributor(folder, Mock(), bytes(32))

    def hear(self, vehicle, table, release=0):
        status = {"online": True, "takes_updates": True, "table": table, "release": release}
        keep(self.folder, message("status", status, vehicle))

    def propose(self, name, status="approved"):
        digest = hashlib.sha256(learnt(name)).hexdigest()
        with closing(Proposals(self.folder)) as proposals:
            proposals.add(None, PRIOR, digest, status, {"findings": []}, learnt(name))
        return digest

    def sent(self):
        """Every release so far, after one more look by the server."""
        with closing(Retrainer(self.folder, self.distributor, RetrainingOptions(load_bytes()))) as retrainer:
            retrainer.step()
        return sorted((release["vehicle"], release["table"]) for release in self.distributor.releases())


@pytest.fixture
def ground(tmp_path):
    ground = Ground(tmp_path)
    yield ground
    ground.distributor.close()


@pytest.fixture
def table(ground):
    """Approved, and in use on one vehicle."""
    ground.hear("old", PRIOR)
    digest = ground.propose("first")
    assert ground.sent() == [("old", digest)]
    ground.hear("old", digest, release=1)
    return digest


def test_a_newcomer_gets_the_approved_table_once_and_not_the_one_that_waits(ground, table):
    ground.propose("second", "waiting")
    ground.hear("new", PRIOR)
    ground.hear("foreign", "f" * 64)
    assert ground.sent() == ground.sent() == [("new", table), ("old", table)]


def test_a_rollback_is_not_undone(ground, table):
    ground.hear("rolled-back", PRIOR, release=2)
    assert ground.sent() == [("old", table)]


def test_a_table_that_everyone_was_taken_off_is_given_to_nobody(ground, table):
    ground.hear("old", PRIOR, release=2)
    ground.hear("new", PRIOR)
    assert ground.sent() == [("old", table)]


def test_an_approval_waits_for_the_first_vehicle_and_the_newest_wins(ground):
    ground.propose("first")
    assert ground.sent() == []
    newest = ground.propose("second")
    ground.hear("new", PRIOR)
    assert ground.sent() == ground.sent() == [("new", newest)]


def test_a_status_with_a_list_for_a_table_holds_nobody_up(ground):
    ground.hear("odd", [1])
    ground.hear("sound", PRIOR)
    digest = ground.propose("first")
    assert ground.sent() == [("sound", digest)]
