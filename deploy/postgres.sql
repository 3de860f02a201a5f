-- For psql, as a superuser. The hub owns its database, and needs no other privilege.
\getenv password DATABASE_PASSWORD
CREATE ROLE fieldpass LOGIN PASSWORD :'password';
CREATE DATABASE fieldpass OWNER fieldpass;
