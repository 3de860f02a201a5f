package fieldpass

import fieldpass.support.OP2
import fieldpass.support.at
import fieldpass.support.column
import fieldpass.support.inTheField
import fieldpass.support.json
import java.io.File
import kotlin.test.Test
import kotlin.test.assertContains
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertFalse
import kotlin.test.assertTrue

class CorrectionsTest {
    @Test
    fun `a capture is amended and withdrawn with no signal, and only by its author`() = inTheField {
        startShift()
        hub.stop()
        val first = app.capture("reading", """{"kpa": 1010.30}""").id
        val photo = Attachment.of(File(folder, "dial.jpg").apply { writeText("the dial") }, "image/jpeg")
        val second = app.amend(first, """{"kpa": 101.3}""", listOf(photo), reason = "Extra digit").id
        val third = app.withdraw(second, "Wrong pump").id
        assertEquals(3uL, phone.status.pending)

        val original = app.show(first)
        assertEquals("""{"kpa": 1010.30}""" to second, original.json to original.amendedBy)
        assertFalse(original.canAmend)
        assertEquals(listOf("dial.jpg"), app.show(second).attachments)
        assertEquals(listOf("Wrong pump", "Extra digit", null), app.recent().map { it.reason })
        assertContains(assertFailsWith<FieldpassException.InvalidInput> { app.withdraw(first) }.message, second)

        hub.start()
        phone.signIn(OP2)
        assertEquals(emptyList(), app.recent())
        assertFailsWith<FieldpassException.NotAllowed> { app.show(first) }
        app.sync()
        assertEquals(listOf(first, second, third), hub.feed().column("id"))
        assertEquals(listOf(first, second), hub.feed().drop(1).column("amends"))
        assertTrue(hub.feed().last().at("amendment").getBoolean("withdraws"))
    }

    @Test
    fun `a returned capture needs action until it is amended, and a reviewer's amendment is shown`() = inTheField {
        startShift()
        val id = app.capture("reading", "1010").id
        app.sync()
        hub.review(id, "returned", "Ten times too high")
        assertEquals(1uL, app.sync().pulled)

        val note = app.reviews().single()
        assertEquals(listOf(id, "1010", "Ten times too high"), listOf(note.id, note.json, note.review.comment))
        assertEquals(ReviewState.RETURNED to true, note.review.state to note.needsAction)
        assertEquals(note.review, app.show(id).review)
        // The capture's own job has to run first, or the correction would share it.
        app.autoSync.background.run(isPeriodic = false)
        phone.jobs.once.clear()
        val correction = app.amend(id, "110").id
        assertTrue(phone.jobs.once.isNotEmpty(), "no job was booked to send it")
        assertFalse(app.reviews().single().needsAction)

        app.sync()
        hub.amend(correction, json("kpa" to 101), "The photo says 101")
        app.sync()
        val review = app.reviews().single().review
        assertEquals(ReviewState.AMENDED to """{"kpa":101}""", review.state to review.correctedJson)
    }
}
