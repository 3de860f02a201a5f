package fieldpass

import fieldpass.support.OP1
import fieldpass.support.REDIRECT
import fieldpass.support.at
import fieldpass.support.column
import fieldpass.support.inTheField
import fieldpass.support.items
import fieldpass.support.until
import fieldpass.support.walkSignIn
import java.io.File
import kotlin.random.Random
import kotlin.test.Test
import kotlin.test.assertContentEquals
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertFalse
import kotlin.test.assertIs
import kotlin.test.assertTrue
import kotlin.time.Duration.Companion.hours

class StoryTest {
    @Test
    fun `a phone enrols, works offline, restarts, syncs, is revoked and wipes itself`() = inTheField {
        assertEquals(State.UNENROLLED, app.refreshStatus().state)
        val device = app.enroll("Your link: ${hub.link()}. It works once.")
        assertEquals(State.SIGNED_OUT to device, phone.status.state to phone.status.deviceId)
        until { phone.jobs.isPeriodic }

        // The process dies while the browser is in front.
        val url = app.beginSignIn(OP1)
        phone.restart()
        val redirect = walkSignIn(url)
        assertTrue(redirect.startsWith("$REDIRECT?"), redirect)
        assertEquals(OP1, assertIs<SignInState.Finished>(phone.comeBack(redirect)).operator.email)
        assertEquals(State.ACTIVE, phone.status.state)

        // No signal.
        hub.stop()
        val pixels = Random(1).nextBytes(700_000)
        val photo = File(folder, "gauge.jpg").apply { writeBytes(pixels) }
        val first = app.capture("reading", """{"meter":"digester-Ø1"}""", listOf(Attachment.of(photo, "image/jpeg")))
        photo.delete()
        assertEquals(1, phone.jobs.once.size)
        assertFailsWith<FieldpassException.TryLater> { app.sync() }
        assertFalse(phone.holds("digester") || phone.holds(OP1))

        // Nine hours on, before the first unlock after a restart.
        phone.restart {
            phone.clock.elapsed += 9.hours
            phone.hardware.isUnlocked = false
        }
        assertEquals(
            Triple(State.LOCKED, KeyState.LOCKED, 1uL),
            app.refreshStatus().run {
                Triple(state, keys, pending)
            },
        )
        assertFailsWith<FieldpassException.KeysLocked> { app.capture("reading", "{}") }
        hub.start()
        assertFailsWith<FieldpassException.KeysLocked> { app.sync() }
        phone.hardware.isUnlocked = true
        assertEquals(State.GRACE, app.refreshStatus().state)
        val second = app.capture("reading", "{}")

        // Each arrives once.
        assertEquals(listOf(2uL, 0uL), List(2) { app.sync().delivered })
        val feed = hub.feed().sortedBy { it.getLong("seq") }
        assertEquals(listOf(first.id, second.id), feed.column("id"))
        assertEquals("digester-Ø1", feed[0].at("payload").getString("meter"))
        assertEquals(OP1, feed[0].at("operator").getString("email"))
        assertContentEquals(pixels, hub.download(feed[0].items("attachments").single()))
        assertEquals(List(2) { CaptureState.DELIVERED }, app.queue().map { it.state })

        // Lost with work on it.
        val token = app.headers("GET", "https://app.example.com/orders").getValue("Authorization").removePrefix("DPoP ")
        assertTrue(hub.isActive(token))
        val unsent = app.capture("reading", "{}")
        hub.revoke(device)
        assertFalse(hub.isActive(token))
        val last = app.sync()
        assertEquals(Triple(0uL, 1uL, true), Triple(last.delivered, last.held, last.wiped))
        assertEquals(listOf(unsent.id), hub.quarantine().column("id"))
        assertEquals(2, hub.feed().size)
        assertEquals("wiped", hub.standing(device))
        assertEquals(State.UNENROLLED, phone.status.state)
        assertEquals(emptySet(), phone.hardware.keys.keys.toSet())
        assertFalse(phone.holds(device))
        assertFailsWith<FieldpassException.NotAllowed> { app.capture("reading", "{}") }
        until { !phone.jobs.isPeriodic }
    }

    @Test
    fun `a phone that lost its keys enrols again and its work reaches a reviewer`() = inTheField {
        val old = startShift()
        val unsent = app.capture("reading", "{}")
        phone.restart { phone.hardware.keys.clear() }

        assertEquals(State.UNENROLLED to KeyState.GONE, app.refreshStatus().run { state to keys })
        assertFailsWith<FieldpassException.KeysGone> { app.sync() }
        assertTrue(app.enroll(hub.link()) != old)
        assertEquals(1uL, app.sync().held)
        assertEquals(listOf(unsent.id), hub.quarantine().column("id"))
    }
}
