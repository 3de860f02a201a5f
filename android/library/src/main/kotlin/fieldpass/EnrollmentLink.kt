package fieldpass

/** An enrolment link found in some text. The agent checks its secret and fingerprint when it is used. */
public class EnrollmentLink private constructor(
    /** The hub's host, and its port if the link has one. Show it before enrolling. */
    public val host: String,
    /** The whole link. It holds a secret, so do not log it. */
    public val url: String,
) {
    override fun toString(): String = "EnrollmentLink($host)"

    public companion object {
        private const val LONGEST_TEXT = 16 * 1024

        // ASCII only, so that a look-alike name can appear only as its `xn--` form.
        private val pattern = Regex(
            """([Hh][Tt][Tt][Pp][Ss]?)://((?:[A-Za-z0-9.-]+|\[[0-9A-Fa-f:]+\])(?::[0-9]{1,5})?)""" +
                """/enroll(?:\?[^#\s]*)?#([A-Za-z0-9_=&-]+)""",
        )

        /** The first link in a QR code's text, a pasted message or an intent's data, or null. */
        @JvmStatic
        public fun find(text: CharSequence?): EnrollmentLink? {
            val (scheme, authority, fragment) = pattern.find(text?.take(LONGEST_TEXT) ?: "")?.destructured
                ?: return null
            val host = authority.lowercase()
            // Built again from its parts, so the host that is shown is the host that is called.
            return EnrollmentLink(host, "${scheme.lowercase()}://$host/enroll#$fragment")
        }
    }
}
