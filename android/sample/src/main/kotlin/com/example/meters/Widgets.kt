// Platform widgets, sized for gloves and sunlight.
package com.example.meters

import android.graphics.Color
import android.view.View
import android.widget.Button
import android.widget.EditText
import android.widget.LinearLayout
import android.widget.TextView

fun View.dp(size: Int) = (size * resources.displayMetrics.density).toInt()

fun View.showIf(isShown: Boolean) {
    visibility = if (isShown) View.VISIBLE else View.GONE
}

fun LinearLayout.column() = add(LinearLayout(context)).apply { orientation = LinearLayout.VERTICAL }

fun LinearLayout.label(words: CharSequence = "") = add(TextView(context)).apply {
    text = words
    textSize = 20f
    setTextColor(Color.BLACK)
}

/** The hint's id is also the view's, so Android restores what was typed. */
fun LinearLayout.field(hint: Int, type: Int) = add(EditText(context)).apply {
    id = hint
    setHint(hint)
    inputType = type
    textSize = 26f
    minHeight = dp(72)
}

fun LinearLayout.button(words: Int, pressed: () -> Unit) = button(context.getString(words), pressed)

fun LinearLayout.button(words: String, pressed: () -> Unit) = add(Button(context)).apply {
    text = words
    textSize = 22f
    isAllCaps = false
    minHeight = dp(72)
    setOnClickListener { pressed() }
}

private fun <T : View> LinearLayout.add(view: T): T {
    val place = LinearLayout.LayoutParams(
        LinearLayout.LayoutParams.MATCH_PARENT,
        LinearLayout.LayoutParams.WRAP_CONTENT,
    )
    addView(view, place.apply { topMargin = dp(10) })
    return view
}
