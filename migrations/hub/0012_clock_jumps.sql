-- What the hub needs to decide rightly after its clock has jumped.

-- latest_issue_at is the latest time that the clock has shown when the sign-in got tokens. It never goes back.
ALTER TABLE sessions ADD COLUMN latest_issue_at BIGINT NOT NULL DEFAULT 0;
UPDATE sessions SET latest_issue_at = rotated_at WHERE ended_at IS NULL;
-- A lease with a lower ver than this was issued before a gap in its holder's access.
ALTER TABLE sessions ADD COLUMN unbroken_from_ver BIGINT NOT NULL DEFAULT 0;
-- False for a gap from before sessions had that column. Only its time can then be compared with a lease's.
ALTER TABLE access_gaps ADD COLUMN is_in_sessions BOOLEAN NOT NULL DEFAULT FALSE;

-- When the sign-in's last token was dated, if that is later than at.
ALTER TABLE revocations ADD COLUMN latest_issue_at BIGINT NOT NULL DEFAULT 0;
