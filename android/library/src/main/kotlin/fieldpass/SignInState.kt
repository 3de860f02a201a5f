package fieldpass

/** Where a sign-in stands once the browser has come back. */
public sealed interface SignInState {
    /** None has come back yet. Closing the browser leaves it so. */
    public data object Idle : SignInState

    /** The hub is being asked for the tokens. */
    public data object Finishing : SignInState

    public data class Finished(val operator: Operator) : SignInState

    /** Whoever was signed in before still is. */
    public data class Failed(val error: FieldpassException) : SignInState
}
