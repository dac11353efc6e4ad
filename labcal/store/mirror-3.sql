-- Each view names the chip, since several chips may share a serial.

UPDATE labcal_version SET version = 3;

ALTER TABLE runs
    ADD chip text,  -- such as 'SN7 (2)'. Only the views read it
    ADD chip_is_current boolean NOT NULL DEFAULT false;  -- false if the run has changed since its chip was found
CREATE INDEX ON runs (source, ordinal);

CREATE OR REPLACE VIEW drift AS
SELECT
    to_timestamp(updates.time) AS time, serial, lot, id AS run, number AS update, phase,
    CASE phase
        WHEN 'foreground' THEN 0
        ELSE coalesce(
            drift_lsb,
            derived_drift_lsb,
            (SELECT drift_lsb FROM derived WHERE (derived.run, derived.number) = (updates.run, updates.number))
        )
    END AS drift_lsb,
    noise_lsb, limit_lsb, alpha, residual_lsb, temperature_c, chip
FROM updates JOIN runs ON key = run
WHERE excluded = 0;

CREATE OR REPLACE VIEW stage_errors AS
SELECT
    to_timestamp(updates.time) AS time, serial, lot, id AS run, number AS update, phase, temperature_c,
    each.quantity, each.value, each.uncertainty, chip
FROM updates JOIN derived USING (run, number) JOIN runs ON key = run,
    unnest(quantities, derived.value, derived.uncertainty) AS each (quantity, value, uncertainty)
WHERE excluded = 0;

CREATE OR REPLACE VIEW step_results AS
SELECT
    to_timestamp(results.time) AS time, serial, lot, id AS run, number, step + 1 AS step,
    coalesce(found ->> 'name', kind) AS name, kind, passed = 1 AS passed,
    (conditions ->> 'frequency_hz')::double precision AS frequency_hz,
    (conditions ->> 'level_dbfs')::double precision AS level_dbfs,
    (conditions ->> 'temperature_c')::double precision AS temperature_c,
    (conditions ->> 'supply_v')::double precision AS supply_v,
    -- A result of format 1 has its figures at the top, and under "after".
    coalesce(found -> 'figures', (found - 'frequency_hz') || coalesce(found -> 'after', '{}')) AS figures,
    chip
FROM results JOIN runs ON key = run,
    LATERAL (SELECT brief::jsonb AS found) AS parsed,
    LATERAL (
        SELECT jsonb_build_object('frequency_hz', found -> 'frequency_hz')
            || coalesce(jsonb_strip_nulls(found #> '{conditions,measured}'), '{}')
            || coalesce(jsonb_strip_nulls(found #> '{conditions,asked}'), '{}') AS conditions
    ) AS known
WHERE excluded = 0;

CREATE OR REPLACE VIEW figures AS
SELECT
    time, serial, lot, run, number, step, name, kind, passed, frequency_hz, level_dbfs, temperature_c, supply_v,
    each.key AS figure, each.value::double precision AS value, chip
FROM step_results, jsonb_each(figures) AS each
WHERE jsonb_typeof(each.value) = 'number';
