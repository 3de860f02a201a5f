// A page cannot set cookies, so the session is read here first, where refreshed tokens are saved.

export { auth as proxy } from "./auth";

export const config = { matcher: "/((?!api/|_next/).*)" };
