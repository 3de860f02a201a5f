package fieldpass

/** The answer to [Fieldpass.may]. A refusal is an answer, not an exception. */
public data class Decision(
    public val basis: Basis,
    /** The `@id` of each policy that decided it. */
    public val policies: List<String>,
    /** For the operator: a forbidding policy's `@message`, where it has one. */
    public val message: String,
) {
    public val allowed: Boolean get() = basis == Basis.ALLOWED

    public enum class Basis {
        ALLOWED,

        /** None of the operator's roles has the action as a permission. */
        NO_PERMISSION,

        /** A policy forbids it. */
        FORBIDDEN,

        /** The app has policies, and none of them permits it. */
        NOT_PERMITTED,

        /** A fact that a policy needs is missing, or of the wrong type. */
        UNDECIDABLE,
    }
}

internal fun fieldpass.core.Decision.translated(): Decision {
    val known = Decision.Basis.entries.find { it.name.equals(basis, ignoreCase = true) }
        ?: throw FieldpassException.Failed("The agent gave an answer that this library does not know: $basis.")
    return Decision(known, policies, message)
}
