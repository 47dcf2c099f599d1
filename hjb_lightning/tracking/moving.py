"""MLflow stores the artifacts' absolute place, which is stale once a folder is moved or copied."""

import sqlite3
from contextlib import closing
from pathlib import Path

PLACES = {
    "experiments": "artifact_location",
    "runs": "artifact_uri",
    "logged_models": "artifact_location",
}


def follow(database: Path) -> None:
    """Point the store at the artifacts beside it, if they came along. MLflow has no call for it."""
    beside = database.parent / "artifacts"
    with closing(sqlite3.connect(database, timeout=20)) as connection, connection:
        elsewhere = connection.execute(
            "SELECT experiment_id, artifact_location, run_uuid FROM experiments JOIN runs "
            "USING (experiment_id) WHERE artifact_location LIKE 'file:%/artifacts' "
            "AND artifact_location != ?",
            [beside.as_uri()],
        ).fetchall()
        for experiment, old in {row[:2] for row in elsewhere if (beside / row[2]).is_dir()}:
            for table, column in PLACES.items():
                connection.execute(
                    f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                    f"WHERE experiment_id = :experiment AND instr({column}, :old) = 1",
                    {"new": beside.as_uri(), "old": old, "experiment": experiment},
                )
