package fieldpass

import fieldpass.Decision.Basis
import fieldpass.support.OP1
import fieldpass.support.column
import fieldpass.support.inTheField
import fieldpass.support.json
import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertFalse
import kotlin.test.assertTrue

class PoliciesTest {
    @Test
    fun `a phone answers offline after a restart, and the hub holds what the policies refuse`() = inTheField {
        val technician = hub.adoptMaintenancePolicies(OP1)
        startShift()
        hub.stop()
        phone.restart()

        val execute = "execute:work-orders"
        fun order(owner: String = technician) = json("site" to "north", "assigned_to" to owner)
        suspend fun ask(metres: Int, owner: String = technician) =
            app.may(execute, order(owner).toString(), """{"distance_m": $metres}""")

        assertEquals(true to listOf("assigned-work"), ask(40).run { allowed to policies })
        assertEquals(
            Decision(Basis.FORBIDDEN, listOf("near-the-asset"), "You must be within 5 km of the asset."),
            ask(9000),
        )
        val refusals = listOf(app.may("approve:work-orders"), ask(40, "another"), app.may(execute, order().toString()))
        assertEquals(listOf(Basis.NO_PERMISSION, Basis.NOT_PERMITTED, Basis.UNDECIDABLE), refusals.map { it.basis })
        assertFalse(ask(9000).allowed || refusals.any { it.allowed })

        // An app that does not ask loses nothing.
        val (near, far) = listOf(40, 9000).map { app.capture("work_done", order().put("distance_m", it).toString()) }
        hub.start()
        assertEquals(1uL to 1uL, app.sync().run { delivered to held })
        assertEquals(listOf(near.id), hub.feed().column("id"))
        assertEquals(listOf(far.id), hub.quarantine().column("id"))
        assertEquals(
            CaptureState.HELD to "refused_by_policy",
            app.queue().single { it.id == far.id }.run { state to reason },
        )
    }

    @Test
    fun `with no policies the roles answer, and a question that cannot be asked throws`() = inTheField {
        startShift()
        assertTrue(app.may("captures:write").allowed)
        assertEquals(Basis.NO_PERMISSION, app.may("approve:work-orders").basis)

        assertFailsWith<FieldpassException.InvalidInput> { app.may("") }
        assertFailsWith<FieldpassException.InvalidInput> { app.may("captures:write", resource = "[]") }
        assertFailsWith<FieldpassException.InvalidInput> { app.may("captures:write", context = "{") }
        app.signOut()
        val refusal = assertFailsWith<FieldpassException.NotAllowed> { app.may("captures:write") }
        assertEquals(State.SIGNED_OUT, refusal.state)
    }
}
