"""A run's last step: what a model that has passed its gates leaves behind."""

from dataclasses import dataclass

from hor_spark.io.storage import runs
from hor_spark.io.storage.claims import Claim
from hor_spark.io.storage.places import Place, as_json
from hor_spark.model.records import as_plain
from hor_spark.pipeline.gates import PassedGates
from hor_spark.pipeline.manifest import Provenance, manifest_of
from hor_spark.pipeline.seams import Rows
from hor_spark.progress import Stopwatch, log
from hor_spark.report.csv import segments_csv
from hor_spark.results import Model


@dataclass(frozen=True)
class RunSlot:
    """A run's own folder in a locked output. A backfill writes there and nowhere else."""

    claim: Claim
    run: Place
    rows: Rows
    provenance: Provenance
    keep: int | None

    @property
    def replaces(self) -> Place | None:
        return None if self.provenance.backfill else self.claim.folder

    def publish(self, model: Model, gates: PassedGates, watch: Stopwatch) -> None:
        files = {
            runs.MODEL: model.to_json(),
            "segments.csv": segments_csv(model.tree, model.model_id),
            "report.html": model.to_html(),
        }
        manifest = manifest_of(model, self.run, sorted(files), self.provenance, gates, watch)
        files[runs.MANIFEST] = as_json(as_plain(manifest))
        runs.finish(self.claim, self.run, files)
        if manifest.provenance.backfill:
            log.info("Wrote %s", self.run / "report.html")
            return
        runs.make_current(self.claim, self.run, files, self.keep)
        log.info("Wrote %s", self.claim.folder / "report.html")
        self.rows.write_further_tables(model)


@dataclass(frozen=True)
class NoSlot:
    """Without an output, only the further tables are written."""

    rows: Rows
    replaces: None = None

    def publish(self, model: Model, gates: PassedGates, watch: Stopwatch) -> None:
        self.rows.write_further_tables(model)
