package fieldpass

import fieldpass.support.OP1
import fieldpass.support.OP2
import fieldpass.support.REDIRECT
import fieldpass.support.at
import fieldpass.support.column
import fieldpass.support.inTheField
import fieldpass.support.json
import fieldpass.support.walkSignIn
import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertIs
import kotlin.test.assertNull
import kotlin.time.Duration.Companion.days
import kotlin.time.Duration.Companion.seconds

class OperatorsTest {
    @Test
    fun `a shift changes by PIN with no signal, and each capture keeps its author`() = inTheField {
        startShift()
        app.setPin("4821")
        phone.signIn(OP2)
        hub.stop()
        app.capture("reading", "2")

        assertEquals(State.LOCKED, assertFailsWith<FieldpassException.NotAllowed> { app.switchOperator(OP1) }.state)
        val wrong = assertFailsWith<FieldpassException.WrongPin> { app.switchOperator(OP1, "0000") }
        assertEquals(4 to "That PIN is wrong. You have 4 tries left.", wrong.triesLeft to wrong.message)
        app.switchOperator(OP1, "4821")
        assertEquals(OP1, phone.status.current?.email)
        app.lock()
        assertEquals(State.LOCKED, phone.status.state)
        app.unlock("4821")
        app.capture("reading", "1")
        app.signOut()
        assertEquals(listOf(OP2), phone.status.operators.map { it.email })

        hub.start()
        app.sync()
        assertEquals(listOf(OP2, OP1), hub.feed().map { it.at("operator") }.column("email"))
    }

    @Test
    fun `a redirect is taken once, and a stray one signs nobody out`() = inTheField {
        app.enroll(hub.link())
        val redirect = walkSignIn(app.beginSignIn(OP1))
        repeat(2) { assertIs<SignInState.Finished>(phone.comeBack(redirect)) }

        phone.restart()
        for (stray in listOf(redirect, "$REDIRECT?code=x&state=y", "")) {
            assertIs<FieldpassException.InvalidInput>(assertIs<SignInState.Failed>(phone.comeBack(stray)).error)
            assertEquals(State.ACTIVE, phone.status.state)
        }
        app.beginSignIn(null)
        assertEquals(SignInState.Idle, app.signInState.value)
    }

    @Test
    fun `an operator who is disabled while in the browser is told why`() = inTheField {
        app.enroll(hub.link())
        val redirect = walkSignIn(app.beginSignIn(OP1))
        hub.disable(OP1)

        val error = assertIs<SignInState.Failed>(phone.comeBack(redirect)).error
        assertEquals("Your account is disabled. Ask IT if you think this is a mistake.", error.message)
        assertEquals(State.SIGNED_OUT, phone.status.state)
    }

    @Test
    fun `documents are read offline until the lease ends, and the queue outlives it`() = inTheField {
        startShift()
        hub.publish("42", json("pump" to "B"))
        assertEquals(1uL, app.sync().pulled)
        hub.stop()

        assertEquals(listOf("42"), app.read("orders").map { it.key })
        assertEquals("""{"pump":"B"}""", app.read("orders", "42")?.json)
        assertNull(app.read("orders", "43"))
        app.capture("reading", "{}")
        phone.clock.elapsed += 7.days + 60.seconds
        assertEquals(State.EXPIRED, assertFailsWith<FieldpassException.NotAllowed> { app.read("orders") }.state)
        assertEquals(1uL, phone.awaitStatus { it.state == State.EXPIRED }.pending)
    }
}
