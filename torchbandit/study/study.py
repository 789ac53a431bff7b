"""The steps of a study. Each is one transaction on its file."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchbandit.study.intake.candidates import as_list, open_candidates, read_candidates, read_more
from torchbandit.study.intake.layouts import open_results
from torchbandit.study.intake.pairing import origin_of
from torchbandit.study.intake.results import Request, new_results
from torchbandit.study.intake.setting_up import set_up
from torchbandit.study.judging import assess
from torchbandit.study.ledger import store
from torchbandit.study.ledger.candidates import Candidates, sheet_name
from torchbandit.study.ledger.facts import Facts, joined
from torchbandit.study.ledger.settings import checked_settings, counted
from torchbandit.study.ledger.shares import checked_size
from torchbandit.study.output import sheets
from torchbandit.study.output.history import HISTORY_COLUMNS, history
from torchbandit.study.output.messages import (
    cap_in_words,
    listed,
    log,
    tell,
    tell_of_plan,
    tell_of_results,
    tell_of_start,
)
from torchbandit.study.output.status import Status
from torchbandit.tables.columns import Names, linear_arms
from torchbandit.tables.files import FilePath, replacing, write_file
from torchbandit.tables.reader import Source
from torchbandit.tables.table import Table
from torchbandit.tables.text import DEFAULT_MODEL
from torchbandit.tables.writer import require_sheet_name, sheet_bytes

if TYPE_CHECKING:
    from torchbandit.study.beliefs import Beliefs


class Study:
    """A live study in the file `path`, which `Study.create` made. The object itself holds no state.

    A table is a data frame or the path of a CSV, TSV or xlsx file. `**reading` takes `sheet`,
    `header_row`, `decimal` and `encoding`, which settle how an ambiguous file is read. Whatever goes
    wrong raises a ValueError and leaves the study as it was.
    """

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path).expanduser()
        with store.opened(self.path):
            pass

    def __repr__(self) -> str:
        return f"Study({str(self.path)!r})"

    @classmethod
    def create(
        cls,
        path: FilePath,
        candidates: Source | Mapping[str, Any],
        *,
        batches: int | None = None,
        budget: int | None = None,
        batch_size: int | None = None,
        id: str | None = None,
        ignore: Names = (),
        minimize: bool = False,
        policy: str = "lookahead",
        seed: int = 0,
        objective: str | None = None,
        cap: int | None = None,
        control: Names = None,
        control_trials: int | None = None,
        reference: Names = None,
        floor: float | str | None = None,
        require: Names = None,
        target: float | None = None,
        top: int | None = None,
        combine: bool = False,
        exclude: Names = None,
        log: Names = (),
        noise: float | None = None,
        bounds: Sequence[float | None] | None = None,
        categorical: Names = (),
        quadratic: Names = (),
        text: Names = (),
        text_model: str = DEFAULT_MODEL,
        **reading: Any,
    ) -> "Study":
        """Start a study of a table with one row per candidate.

        Args:
            batches: the rounds of trials, each of `batch_size`, or sized by the policy within `budget`.
            id: by default a column called id, or one of distinct names, or 1, 2, 3...
            ignore: columns that are no features. Plans still show them.
            policy: "lookahead", "batched_ts", or "blae", which takes `budget` and `noise` alone.
            objective: "best" to find the best candidate (the default with `batch_size`), or "regret"
                for the best total over all trials (the default with `budget`).
            cap: the most trials of one candidate, failed and earlier ones included.
            control: ids of candidates that get `control_trials` in every batch: by default 1, or a tenth of
                traffic. Lifts are against the first.
            reference: controls that cannot win, such as a blank. They need not be in the table.
            floor: every candidate's least share of a batch, such as 0.02 or "2%".
            require: limits on other measured columns, such as "purity>=95".
            target: the reward that is best, instead of the highest.
            top: how many winners are sought.
            combine: each column, or each list of a dict, holds one factor's levels; try their combinations.
            exclude: rules for candidates to leave out, such as "solvent=water and temp>100".
            log: columns whose logarithm is the feature.
            bounds: the lowest and the highest reward that is possible; None or infinity for an open end.
            categorical, text: columns to take as categories, or to embed with `text_model`.
            quadratic: columns that get squares, and products with each other.
        """
        path = Path(path).expanduser()
        settings = checked_settings(
            policy=policy,
            batches=batches,
            budget=budget,
            batch_size=batch_size,
            objective=objective,
            minimize=minimize,
            cap=cap,
            noise=noise,
            seed=seed,
            controls=as_list(control),
            control_trials=control_trials,
            references=as_list(reference),
            floor=floor,
            require=require,
            target=target,
            top=top,
            bounds=bounds,
        )
        store.require_unused(path)
        table = open_candidates(candidates, [id], combine, reading)
        roles = {
            "ignore": ignore,
            "categorical": categorical,
            "text": text,
            "quadratic": quadratic,
            "log": log,
        }
        found = read_candidates(table, id, text_model, combine=combine, exclude=exclude, **roles)
        settings, found = set_up(settings, found, table.notes)
        # Whatever would stop the first plan should stop this step instead.
        features = found.features()
        if settings.planner.eliminates:
            linear_arms(features)
        store.create(path, settings, found, _name(table))
        tell_of_start(table, path, settings, found, has_features=bool(features.names))
        return cls(path)

    @property
    def roles(self) -> dict[str, str]:
        """Each column of the candidates as "id", "number", "category", "text" or "ignored"."""
        with store.opened(self.path) as stored:
            layout = stored.layout()
        roles = {layout["id_name"]: "ignored"} | {column.name: column.role for column in layout["columns"]}
        return roles | ({layout["id_name"]: "id"} if roles[layout["id_name"]] == "ignored" else {})

    def plan(
        self,
        output: FilePath | None = None,
        *,
        counts: bool = False,
        next: bool = False,
        batch_size: int | None = None,
    ) -> pd.DataFrame:
        """The trials to run now, also written to `output` (.xlsx or .csv).

        While trials of the latest batch are pending, these are those trials again.

        Args:
            counts: a row per candidate with its count and share, instead of a row per trial.
            next: start the next batch although trials are pending. They may still be recorded.
            batch_size: the trials of this batch alone. Later batches keep their size, or share the budget.
        """
        path = None if output is None else Path(output).expanduser()
        if path is not None:
            require_sheet_name(path)
        # The file takes its name after the commit, so no plan is in use that the study does not know.
        with ExitStack() as file:
            with store.opened(self.path, write=True) as stored:
                facts = stored.facts()
                is_open = bool(facts.open_counts.any())
                is_unwritten = is_open and stored.handover_failed(len(facts.batches))
                is_new = is_unwritten or next or not is_open
                size = checked_size(facts, batch_size, is_issued=is_unwritten or not is_new)
                if is_unwritten:
                    stored.add_handover(len(facts.batches), failed=False)
                elif is_new:
                    stored.add_plan(_next_counts(facts, size), counts, size)
                    facts = stored.with_new_steps(facts)
                frame = sheets.count_sheet(facts) if counts else sheets.trial_sheet(facts)
                if path is not None:
                    data = sheet_bytes(frame, path, sheet_name(facts.candidates.id_name))
                    sheets.require_replaceable(
                        path, lambda old: old == data or stored.has_sheet(_digest(old))
                    )
                    stored.add_sheet(_digest(data))
                    file.enter_context(replacing(path, data))
            self._hand_over(file, len(facts.batches), is_new)
        tell_of_plan(facts, is_new, path)
        return frame

    def record(
        self,
        results: Source,
        *,
        amend: bool = False,
        again: bool = False,
        id: str | None = None,
        reward: Names = None,
        count: str | None = None,
        mean: str | None = None,
        sum: str | None = None,
        sd: str | None = None,
        block: str | None = None,
        batch: int | None = None,
        **reading: Any,
    ) -> int:
        """Add a filled-in plan, rows of id and reward, or rows of id, count and mean or sum (sd optional).

        Returns the number of rows stored. What was recorded before is skipped.

        Args:
            amend: let changed values replace recorded ones, which stay in the history.
            again: take rows without trial numbers as new, even if they repeat an earlier table.
            id, reward, count, mean, sum, sd: the columns that hold these, if they have other names.
                `reward` may be a list of columns, one for each replicate.
            block: a column that names each row's day or plate, which then gets an offset of its own.
            batch: the batch that rows without trial numbers answer; 0 for results from before the first.
                By default totals answer the oldest open batch, and single results the latest.
        """
        columns = {"id": id, "reward": reward, "count": count, "mean": mean, "sum": sum, "sd": sd}
        request = Request.checked({**columns, "block": block}, amend=amend, again=again, batch=batch)
        with store.opened(self.path) as stored:
            id_name = stored.layout()["id_name"]
        table = open_results(results, id_name, request.named, self._candidates, reading)
        origin = origin_of(results, _name(table))
        with store.opened(self.path, write=True) as stored:
            facts = stored.facts()
            news = new_results(table, origin, facts, request)
            if len(rows := news.rows) or news.extras:
                named = {} if request.batch is None else {"batch": request.batch}
                rows["step"] = step = stored.add_step(
                    "record", **origin._asdict(), labels=news.labels, **named
                )
                rows["series"][rows["series"] == 0] = step
                stored.add_results(rows)
                for extra in news.extras:
                    stored.add_extra(extra)
                facts = replace(stored.with_new_steps(facts), results=joined(facts.results, rows))
        tell_of_results(news, facts)
        return int(np.count_nonzero(rows["count"]))

    def status(self) -> Status:
        """The ranking, what is pending, and whether going on is worth it."""
        return _assessed(self._facts())[0]

    def report(self, output: FilePath) -> None:
        """Write one self-contained HTML page with the status and its plots."""
        from torchbandit.study.output.report import MARK, page

        path = Path(output).expanduser()
        if path.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"a report is a web page; end the name {path} in .html")
        sheets.require_replaceable(path, lambda old: MARK.encode() in old[:1000])
        facts = self._facts()
        write_file(path, page(self.path.stem, facts, *_assessed(facts)).encode())
        log.info(f"Wrote {path}.")

    def export(self, output: FilePath | None = None) -> pd.DataFrame:
        """The whole history, a row per result, plan entry and other step; also written to `output`."""
        frame = history(self._facts())
        if output is not None:
            path = Path(output).expanduser()
            data = sheet_bytes(frame, path, "id")
            header = sheet_bytes(frame[[*HISTORY_COLUMNS]].head(0), Path("history.csv")).rstrip()
            sheets.require_replaceable(path, lambda old: old == data or old.startswith(header))
            write_file(path, data)
            log.info(f"Wrote {counted(len(frame), 'row')} to {path}.")
        return frame

    def add(
        self, candidates: Source | Mapping[str, Any], *, combine: bool = False, **reading: Any
    ) -> list[str]:
        """Add the new candidates in a table, and bring back withdrawn ones in it. Returns their ids.

        With `combine`, these are the combinations of its levels that the study's rules do not exclude.
        """
        with store.opened(self.path) as stored:
            names = [column.name for column in stored.layout()["columns"]]
        table = open_candidates(candidates, names, combine, reading)
        with store.opened(self.path, write=True) as stored:
            facts = stored.facts()
            if facts.settings.planner.eliminates:
                raise ValueError(
                    f"{facts.settings.policy}'s guarantee needs every candidate in its first batch; "
                    "start a new study, with another `policy` if more are to come"
                )
            new, known = read_more(table, facts.candidates, combine)
            # A longer list of levels holds the withdrawn combinations too, without meaning them.
            restored = known[~facts.active[known] & (not combine)]
            if ids := [*new.ids, *facts.candidates.ids[restored]]:
                facts.candidates.joined(new).features()
                stored.add_step("add", added=len(new), restored=restored.tolist(), source=_name(table))
                stored.add_candidates(new, len(facts.candidates))
        if skipped := len(known) - len(restored):
            table.notes.append(f"Skipped {counted(skipped, 'candidate')} already in the study.")
        tell(table, f"Added {listed(ids)}.")
        return ids

    def withdraw(self, *ids: str) -> None:
        """Never plan or recommend these candidates again. Their results, even late ones, are still used."""
        with store.opened(self.path, write=True) as stored:
            facts = stored.facts()
            found = np.unique(facts.candidates.require(ids))
            found = found[facts.active[found]]
            if facts.competing[found].sum() == facts.competing.sum():
                raise ValueError("that would leave the study without a candidate; add another first")
            if len(found):
                stored.add_step("withdraw", withdrawn=found.tolist())
        log.info(f"Withdrew {listed(facts.candidates.ids[found])}.")

    def extend(self, batches: int, budget: int | None = None) -> None:
        """Allow further `batches`; in a study with a budget, with `budget` further trials."""
        with store.opened(self.path, write=True) as stored:
            facts = stored.facts()
            settings = facts.settings.extended(batches, budget)
            stored.add_step("extend", settings=asdict(settings))
        if (facts := replace(facts, settings=settings)).capped:
            log.warning(cap_in_words(facts))
        log.info(f"The study now has {settings}.")

    def undo(self) -> None:
        """Take back the latest table of results that still counts. It stays in the history."""
        with store.opened(self.path, write=True) as stored:
            facts = stored.facts()
            records = [s for s in facts.steps if s.kind == "record" and s.number not in facts.undone]
            if not records:
                raise ValueError("no results are recorded, so there is nothing to take back")
            stored.add_step("undo", step=records[-1].number)
        rows = counted(
            ((facts.results["step"] == records[-1].number) & (facts.results["count"] > 0)).sum(), "row"
        )
        names = [extra.name for extra in facts.extras if extra.step == records[-1].number]
        rows = f"values of {', '.join(names[:10])}" if names and rows == "0 rows" else rows
        log.info(f"Took back the {rows} recorded from {records[-1].detail['source']}.")

    def _facts(self) -> Facts:
        with store.opened(self.path) as stored:
            return stored.facts()

    def _candidates(self) -> Candidates:
        with store.opened(self.path) as stored:
            return stored.candidates()

    def _hand_over(self, file: ExitStack, batch: int, is_new: bool) -> None:
        """Put a plan's file in its place. If that fails, even `next` will write this batch again."""
        try:
            file.close()
        except ValueError as error:
            if not is_new:
                raise
            with suppress(ValueError), store.opened(self.path, write=True) as stored:
                stored.add_handover(batch, failed=True)
            raise ValueError(f"{error}. Batch {batch} is kept, and will then be written") from None


def _assessed(facts: Facts) -> tuple[Status, "Beliefs | None"]:
    status, beliefs = assess(facts)
    if facts.capped:
        status = replace(status, advice=f"{status.advice}\n{cap_in_words(facts)}")
    return status, beliefs


def _next_counts(facts: Facts, size: int | None) -> np.ndarray:
    if facts.capped and len(facts.batches) < (facts.settings.batches or 0):
        raise ValueError(
            f"every candidate has reached the cap of {counted(facts.settings.cap or 0, 'trial')}; "
            "add more candidates"
        )
    if facts.batches_left == 0:
        more = "" if facts.settings.planner.eliminates else ", or allow more batches with extend"
        raise ValueError(f"the study's last batch has been planned; see the winner with status{more}")
    from torchbandit.study.planning import next_counts

    return next_counts(facts, size)


def _name(table: Table) -> str:
    """A table's name without its folder, and without bytes that are no text."""
    return Path(table.source).name.encode(errors="replace").decode()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
