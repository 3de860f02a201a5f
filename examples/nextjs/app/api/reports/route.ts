import { protect } from "@fieldpass/verifier/next";
import { verifier } from "../../../fieldpass";

export const GET = protect(verifier, { permissions: ["reports:read"] }, (caller) =>
  Response.json({ email: caller.email }),
);
