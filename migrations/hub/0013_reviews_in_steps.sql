-- A review's items are written in steps. Nobody sees it until the last step is done.
ALTER TABLE reviews ADD COLUMN is_whole BOOLEAN NOT NULL DEFAULT TRUE;
