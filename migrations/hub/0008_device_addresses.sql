-- The address at which each device last called the hub. It is NULL for a device that has not called since this
-- column was added.
ALTER TABLE devices ADD COLUMN hub_address TEXT;
